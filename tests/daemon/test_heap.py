from cu_receiver.daemon.heap import HeapTrimmer


def test_the_heap_is_trimmed_once_when_events_have_stopped_and_the_backlog_has_gone():
    trimmer, trims = HeapTrimmer(), []
    ticks = [(0, False), (2, False), (3, False), (3, True), (3, False), (3, False), (4, False)]
    for index, tick in enumerate([*ticks, (4, False)]):
        trimmer._trim = lambda index=index: trims.append(index)
        trimmer.tick(*tick)
    assert trims == [4, 7]
