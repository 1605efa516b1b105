"""The disk's ceiling for one run: one 256-byte write and one fdatasync a step. bare_sync.py DIR SYNCS."""

import os
import sys
import time

folder, syncs = sys.argv[1], int(sys.argv[2])
file = os.open(f"{folder}/bare", os.O_CREAT | os.O_EXCL | os.O_WRONLY)
os.posix_fallocate(file, 0, 256 * syncs)
os.fsync(file)
began = time.perf_counter()
for _ in range(syncs):
    os.write(file, b"x" * 256)
    os.fdatasync(file)
print(f"steps_per_s {syncs / (time.perf_counter() - began):.0f}")
