def test_device_delivers_through_a_jam(macstack_bench):
    macstack_bench.offer(node=2, packets=5)
    macstack_bench.fault("jam:slots=3")
    macstack_bench.step(50)

    assert [feedback for _, feedback, _ in macstack_bench.trace[:3]] == ["e", "e", "e"]
    device = macstack_bench.report().nodes[1]
    assert (device.delivered, device.queued) == (5, 0)
