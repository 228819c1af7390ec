"""What ships on asyncio: `join`, `hub`, their driver, the links, pipes and TUN."""
