"""Approximate inverses of H + λM, behind the protocol in `base`."""
