"""Devices, and one short list of operations three times: portable, CPU kernels, CUDA kernels."""
