import bz2
import gzip
import lzma

import pytest
from pose_graphs import ring

from itrace_problems import read_bal, read_g2o, read_nist
from itrace_problems.readers import packing


@pytest.mark.parametrize(("reader", "module"), [(read_g2o, gzip), (read_bal, bz2), (read_nist, lzma)])
def test_a_file_of_ten_gigabytes_is_refused(tmp_path, reader, module):
    (path := tmp_path / "huge").write_bytes(module.compress(b"\n" * 10**6) * 10**4)
    with pytest.raises(ValueError, match=r"huge unpacks to more than 64 MB.*unpack it yourself"):
        reader(path)


def test_only_the_size_limits_a_file_that_shrinks_as_data_do(read, monkeypatch):
    text = ring(3, noise=0.1).encode()
    monkeypatch.setattr(packing, "_HARMLESS_BYTES", 100)
    assert len(read(gzip.compress(text)).ids) == 8
    monkeypatch.setattr(packing, "_MOST_BYTES", len(text) - 1)
    with pytest.raises(ValueError, match=r"unpacks to more than .* GB"):
        read(gzip.compress(text))
    assert len(read(text).ids) == 8
