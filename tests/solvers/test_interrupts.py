from concurrent.futures import ThreadPoolExecutor

import pytest

from rbsm_opt.solvers.interrupts import Interrupts


def test_a_deferred_interrupt_waits_for_the_end_of_the_block(ctrl_c):
    seen = []

    def work():
        with Interrupts(deferred=True) as interrupts:
            ctrl_c()
            seen.append(interrupts.pressed)

    with pytest.raises(KeyboardInterrupt):
        work()
    assert seen == [True]


def test_an_interrupt_that_a_library_disguises_is_still_an_interrupt(ctrl_c):
    def library():
        try:
            ctrl_c()
        except KeyboardInterrupt as error:
            raise RuntimeError from error

    with pytest.raises(KeyboardInterrupt), Interrupts():
        library()


def test_the_guard_works_in_threads_that_cannot_take_signals():
    def work():
        with Interrupts() as interrupts:
            return interrupts.pressed

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() is False
