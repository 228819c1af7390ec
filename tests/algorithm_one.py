"""Algorithm 1, transcribed literally and sharing no code with macstack."""


def literal_trace(nodes, arrivals, slots):
    """Every node keeps its own list of bounds. `arrivals` are (slot, node)."""
    arriving = {}
    for slot, node in arrivals:
        arriving.setdefault(slot, []).append(node)
    queue = [0] * nodes
    bounds = [[0] * nodes for _ in range(nodes)]
    trace = []
    for t in range(slots):
        owners = [B.index(max(B)) for B in bounds]
        senders = [n for n in range(nodes) if owners[n] == n and queue[n] > 0]
        feedback = "0" if not senders else "1" if len(senders) == 1 else "e"
        if feedback == "1":
            queue[senders[0]] -= 1
        for B, v in zip(bounds, owners, strict=True):
            for k in range(nodes):
                if k != v:
                    B[k] += 1
            if feedback != "1":
                B[v] = 1
        for node in arriving.get(t, ()):
            queue[node - 1] += 1
        trace.append((t, feedback, senders[0] + 1 if feedback == "1" else None))
    return trace
