from nmr_array.backends.portable import Backend


def load_backend() -> Backend | None:
    return None
