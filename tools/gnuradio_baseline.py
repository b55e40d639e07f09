"""Prints the samples per CPU second of GNU Radio's stock `ofdm_rx`, on its own clean signal.

Run it with the Python that has GNU Radio; the benchmark does.
"""

import time

import numpy as np
from gnuradio import blocks, digital, gr

PACKET_BYTES, PACKETS, TAG = 96, 6000, "packet_len"


def run(*chain):
    graph = gr.top_block()
    graph.connect(*chain)
    started = time.process_time()
    graph.run()
    return time.process_time() - started


def main():
    rng = np.random.default_rng(0)
    payload = rng.integers(0, 256, PACKET_BYTES * PACKETS).tolist()
    sent, received = blocks.vector_sink_c(), blocks.vector_sink_b()
    packets = blocks.stream_to_tagged_stream(gr.sizeof_char, 1, PACKET_BYTES, TAG)
    run(blocks.vector_source_b(payload), packets, digital.ofdm_tx(packet_length_tag_key=TAG), sent)
    samples = np.pad(np.array(sent.data()), 2000)
    samples += 0.01 * samples.std() * rng.standard_normal(2 * len(samples)).view(complex)
    receiver = digital.ofdm_rx(packet_length_tag_key=TAG)
    cpu_s = run(blocks.vector_source_c(samples.tolist()), receiver, received)
    if len(received.data()) < 0.9 * len(payload):
        raise SystemExit("ofdm_rx lost its own signal, so its time means nothing")
    print(len(samples) / cpu_s)


if __name__ == "__main__":
    main()
