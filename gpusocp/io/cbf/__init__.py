"""The Conic Benchmark Format (CBF).

`parser` describes the format and reads its sections, with the help of `lines`. `conversion` turns them into a
`Problem`.
"""

from .parser import parse_cbf

__all__ = ["parse_cbf"]
