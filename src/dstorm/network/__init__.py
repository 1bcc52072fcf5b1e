"""How agents communicate: mixing, compression, failing links and simulated time.

Start at `network.py`. `transport/` moves rows between the processes of a run.
"""
