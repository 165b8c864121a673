"""Work on several threads: its order, its errors, and that their number changes no result."""

import threading
import time

import numpy as np
import pytest

import surfrec
from support.helpers import flight, stereo_scene, thinned
from surfrec import Grid
from surfrec._lazy import cached_property
from surfrec._threads import as_they_come, in_parallel, meanwhile, thread_count
from surfrec.cameras import Heights, MultiView, Stereo, image_filters
from surfrec.priors import Exponential


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("SURFREC_THREADS", "3")


@pytest.mark.parametrize("spread", [in_parallel, as_they_come])
def test_results_keep_their_order_and_inner_work_gets_one_thread(spread):
    assert list(spread(lambda k: (k, thread_count()), range(20))) == [(k, 1) for k in range(20)]
    assert thread_count() == 3


@pytest.mark.parametrize("failing", range(3))
def test_an_error_on_any_thread_reaches_the_caller(failing):
    together = threading.Barrier(3, timeout=30)

    def work(item):
        together.wait()
        return 1 / (item - failing)

    with pytest.raises(ZeroDivisionError):
        in_parallel(work, range(3))
    assert thread_count() == 3


def test_a_job_done_meanwhile_is_waited_for_and_its_error_raised():
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: time.sleep(0.05) or 1 / 0):
        pass


def test_a_property_is_worked_out_once_and_holds_up_no_other_instance():
    both, calls = threading.Barrier(2, timeout=30), []

    class Slow:
        @cached_property
        def answer(self):
            calls.append(self)
            return both.wait()

    one, other = Slow(), Slow()
    answers = in_parallel(lambda each: each.answer, [one, one, other])
    assert answers[0] == answers[1] != answers[2]
    assert len(calls) == 2


def learned_heights():
    return Heights(thinned(Exponential(2, 20).sample(Grid((260, 260)), seed=0), 0.8, noise=0.3))


def photographs():
    cameras, images, _ = flight()
    return MultiView(images, cameras, upright=True)


@pytest.mark.parametrize("make", [learned_heights, lambda: Stereo(*stereo_scene((260, 160))[:2]), photographs])
def test_the_number_of_threads_changes_nothing_beyond_rounding(make, monkeypatch):
    monkeypatch.setattr(image_filters, "_BAND_PIXELS", 10_000)
    several = surfrec.reconstruct(make())
    expected = several.mean, several.sigma
    monkeypatch.setenv("SURFREC_THREADS", "1")
    one = surfrec.reconstruct(make())
    np.testing.assert_allclose([one.mean, one.sigma], expected, rtol=1e-9, atol=1e-9)
