"""Who talks to whom, and with what weights. It is settled before any run, and needs no torch."""
