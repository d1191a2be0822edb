import bz2
import gzip
import json
import lzma
import os
import tarfile
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from itrace_problems import read_bal, read_nist
from itrace_problems.cli import main


def scene():
    """Three cameras that each see twelve points exactly, and a start near the truth."""
    rng = np.random.default_rng(0)
    cameras = np.column_stack(
        [rng.normal(0, 0.3, (3, 3)), rng.normal([0, 0, -9], 1, (3, 3)), [[500, 0.1, 0.01]] * 3]
    )
    cameras[0, :3] = 0
    points, lines = rng.normal(size=(12, 3)), ["3 12 36"]
    for index, camera in enumerate(cameras):
        moved = Rotation.from_rotvec(camera[:3]).apply(points) + camera[3:6]
        for point, p in enumerate(-moved[:, :2] / moved[:, 2:]):
            u, v = camera[6] * np.polyval([camera[8], camera[7], 1], p @ p) * p
            lines.append(f"{index} {point}    {u:.17e} {v:.17e}")
    truth = np.append(cameras, points)
    return "\n".join(
        lines + [f"{value:.17e}" for value in truth * rng.normal(1, 0.01, truth.size)]
    ) + "\n", truth


BAL, TRUTH = scene()
NIST = """\
Dataset Name:  DanWood   (made-up data, for y = 2 x**3)
Model:   y = __import__("os").abort()
  b1 =   1     1.5    2.0E+00  1.0E-02
  b2 =   5     4      3.0E+00  1.0E-02
Residual Sum of Squares:   0.0E+00
Number of Observations:    3

Data:  y     x
      2.0E0  1.0E0
     16.0E0  2.0E0
     54.0E0  3.0E0
"""
SAVED_AS = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian, no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "tabs": lambda text: text.replace(" ", "\t").rstrip().encode(),
    "fortran": lambda text: text.replace("e+0", "D+0").replace("E0", "d0").encode(),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return write


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(save, form):
    bundle = read_bal(save(SAVED_AS[form](BAL)))
    assert_array_equal(bundle.x0, [float(word) for word in BAL.split()[-63:]])
    assert_allclose(bundle.residuals(TRUTH), 0, atol=1e-11)
    regression = read_nist(save(SAVED_AS[form](NIST)))
    assert_array_equal(regression.starts, [[1, 5], [1.5, 4]])
    assert_allclose(regression.residuals(regression.certified), [0, 0, 0])


def test_bundle_jacobian(save):
    bundle = read_bal(save(BAL))
    columns = [
        (bundle.residuals(bundle.x0 + h) - bundle.residuals(bundle.x0 - h)) / 2e-6 for h in 1e-6 * np.eye(63)
    ]
    assert_allclose(bundle.jacobian(bundle.x0).toarray(), np.transpose(columns), atol=1e-6)


def with_line(text, number, replacement):
    lines = text.splitlines()
    lines[number - 1 : number] = [] if replacement is None else [replacement]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("read", "content", "words"),
    [
        (read_bal, "", "line 1: expected the numbers of cameras"),
        (read_bal, with_line(BAL, 1, "3 12 -36"), "line 1: expected"),
        (read_bal, with_line(BAL, 1, "3 12 99999999999"), "line 1: the header promises"),
        (
            read_bal,
            bz2.compress(with_line(BAL, 1, "3 12 99999999999").encode()),
            "line 1: the header promises",
        ),
        (read_bal, bz2.compress(BAL.encode())[:-30], "cut short"),
        (read_bal, gzip.compress(BAL.encode(), mtime=0)[:-3], "cut short"),
        (read_bal, gzip.compress(b"", mtime=0)[:10] + b"\xff" * 30, "damaged"),
        (read_nist, lzma.compress(NIST.encode())[:-30], "cut short"),
        (read_nist, lzma.compress(NIST.encode())[:30] + bytes(99), "damaged"),
        (read_nist, b"PK\x03\x04", "zip. Unpack"),
        (read_bal, gzip.compress(tarfile.TarInfo("problem.txt").tobuf(), mtime=0), "tar archive"),
        (read_bal, gzip.compress(bz2.compress(BAL.encode()), mtime=0), "compressed twice"),
        (read_bal, BAL[:-2], "line 100: .* inside its last number"),
        (read_bal, BAL[:-9], "line 100: .* inside its last number"),
        (read_nist, NIST[:-3], "line 11: .* inside its last number"),
        (read_bal, with_line(BAL, 5, "0 3 1.0"), "line 5: observation 4 of 36 needs 4 numbers"),
        (read_bal, with_line(BAL, 5, "3 3 1.0 2.0"), "line 5: camera 3"),
        (read_bal, with_line(BAL, 5, "0 1.5 1.0 2.0"), "line 5: point 1.5"),
        (read_bal, with_line(BAL, 50, "nan"), "line 50: 'nan'"),
        (read_bal, with_line(BAL, 50, "1,5"), "line 50: .*decimal point"),
        (read_bal, with_line(BAL, 50, "1_5"), "line 50"),
        (read_bal, with_line(BAL, 100, None), "line 99: the file ends"),
        (read_bal, BAL + "7\n", "line 101: the file goes on"),
        (read_nist, BAL, "no 'Dataset Name:' line"),
        (read_nist, NIST.replace("DanWood", "Mine"), "line 1: no model"),
        (read_nist, with_line(NIST, 4, None), "line 3: DanWood has 2 parameters"),
        (read_nist, with_line(NIST, 10, "16.0"), "line 10: expected 2 numbers"),
        (read_nist, with_line(NIST, 10, "16.0 two"), "line 10: 'two'"),
        (read_nist, with_line(NIST, 10, None), "line 6: 3 observations are promised, but 2 follow"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_faults_name_their_line(save, read, content, words):
    with pytest.raises(ValueError, match=words):
        read(save(content))


@pytest.mark.parametrize(
    ("name", "content"), [("bundle-adjustment", BAL), ("nist", NIST)], ids=["bal", "nist"]
)
def test_the_command_solves_a_file(save, tmp_path, capsys, name, content):
    assert (
        main(["solve", name, "--file", str(save(content)), "--json", "--plot", str(tmp_path / "plot.png")])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["fun"] < 1e-12
    assert main(["solve", name, "--file", str(tmp_path / "absent")]) == main(["solve", name]) == 2


def test_nist_models_give_the_certified_sums_of_squares(public_data):
    for case in map(read_nist, (public_data / "nist").glob("*.dat")):
        cost = 0.5 * np.sum(case.residuals(case.certified) ** 2)
        assert cost == pytest.approx(case.certified_cost, rel=1e-9, abs=1e-20), case.name


def test_a_last_number_with_too_few_digits(save):
    with pytest.warns(UserWarning, match="inside its last number"):
        read_nist(
            save(NIST.replace("1.0E0", "1.000").replace(" 2.0E0\n", " 20.00\n").replace("3.0E0\n", "300"))
        )
    with pytest.warns(UserWarning, match="inside its last number"):
        read_nist(save(NIST.replace("E0", "00")[:-2]))
    read_nist(save(NIST.replace("E0", "00")[:-2] + "\n"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("form", ["plain", "utf-16", "gzip", "bzip2"])
def test_pipes(form, tmp_path):
    def piped(text):
        os.mkfifo(path := tmp_path / str(len(text)))
        threading.Thread(target=path.write_bytes, args=[SAVED_AS[form](text)], daemon=True).start()
        return path

    assert_allclose(read_bal(piped(BAL)).residuals(TRUTH), 0, atol=1e-11)
    assert read_nist(piped(NIST)).name == "DanWood"
    with pytest.raises(ValueError, match="line 5: camera 3"):
        read_bal(piped(with_line(BAL, 5, "3 3 1.0 2.0")))
