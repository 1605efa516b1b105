"""Serves a small model with llama.cpp's server on loopback, and prints its address."""

import signal
import sys

import xllamacpp  # type: ignore[import-not-found]


def serve(model_path: str) -> None:
    params = xllamacpp.CommonParams()
    params.model.path = model_path
    params.hostnames = ["127.0.0.1"]
    params.port = 0
    params.n_ctx = 512
    params.n_parallel = 1
    params.cpuparams.n_threads = params.cpuparams_batch.n_threads = 1
    server = xllamacpp.Server(params)
    print(f"bound to {server.listening_address}", flush=True)
    signal.pause()


if __name__ == "__main__":
    serve(sys.argv[1])
