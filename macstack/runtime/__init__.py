"""The asyncio drivers of a node and of the channel."""
