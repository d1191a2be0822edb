"""Checkpoints that releases wrote keep opening. Never remake the files in tests/data/released."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from paused_runs import CASES, COUNTS, FOLDER, sample

import itrace_sparse as its

SAMPLES = [(name, version) for name, case in CASES.items() for version in case.versions]
every_sample = pytest.mark.parametrize(("name", "version"), SAMPLES)


def resume(name, version, folder, **options):
    return CASES[name].run(checkpoint=shutil.copy(sample(name, version), folder), **options)


def at_the_pause(name, version):
    return json.loads(sample(name, version).with_suffix(".json").read_text())


def test_every_file_has_its_case():
    assert set(FOLDER.glob("*.npz")) == {sample(*key) for key in SAMPLES}


@every_sample
def test_it_opens_whole(name, version, tmp_path):
    result, saved = resume(name, version, tmp_path, maxiter=CASES[name].pause), at_the_pause(name, version)
    assert result.status is its.Status.MAX_ITERATIONS
    assert_array_equal(result.x, saved["x"])
    assert {key: result[key] for key in COUNTS} == {key: saved[key] for key in COUNTS}
    for key, column in saved["history"].items():
        assert_array_equal(result.history[key], column, err_msg=key)


@every_sample
def test_it_resumes_to_the_answer_of_an_unbroken_run(name, version, tmp_path):
    result, unbroken, saved = resume(name, version, tmp_path), CASES[name].run(), at_the_pause(name, version)
    assert result.success and unbroken.success
    assert not np.allclose(saved["x"], unbroken.x, rtol=1e-4, atol=0)
    assert_allclose(result.x, unbroken.x, rtol=1e-5, atol=1e-5 * ("fit" in name))
    assert result.nit - saved["nit"] <= 2 * unbroken.nit
    for key, column in saved["history"].items():
        assert_array_equal(result.history[key][: len(column)], column, err_msg=key)


@every_sample
def test_it_can_be_paused_again(name, version, tmp_path):
    """The second pause writes the present format, from a state that was read in the old one."""
    expected = resume(name, version, tmp_path)
    resume(name, version, tmp_path, maxiter=CASES[name].pause + 1)
    result = CASES[name].run(checkpoint=tmp_path / sample(name, version).name)
    assert_array_equal(result.x, expected.x)
    assert [result[key] for key in COUNTS] == [expected[key] for key in COUNTS]
