import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from werkzeug.exceptions import TooManyRequests

from pathembed.model.errors import AbandonedError
from pathembed.serving.web.admission import Allowance, Budget

MB = 1_000_000


def test_an_allowance_refuses_the_holder_that_would_exceed_it_and_frees_its_share():
    allowance = Allowance(10, "Full.")
    with allowance.share(6), allowance.share(3) as resize:
        resize(4)
        with pytest.raises(TooManyRequests, match="Full"):
            resize(5)
        assert allowance.used == 6
    with allowance.share(99):
        assert allowance.used == 99
    assert allowance.used == 0


def test_a_large_claim_waits_its_turn_while_small_ones_pass():
    budget, is_waiting = Budget(400 * MB), threading.Event()

    def claim(amount):
        with budget.claim(amount, lambda: is_waiting.set()):
            return budget.used

    with ThreadPoolExecutor(1) as pool, budget.claim(250 * MB, bool) as lower:
        second = pool.submit(claim, 100 * MB)
        assert is_waiting.wait(60)
        assert claim(MB) == 251 * MB
        lower(200 * MB)
        assert second.result(60) == 300 * MB
    assert claim(999 * MB) == 999 * MB


def test_a_caller_who_left_gives_up_its_place():
    budget = Budget(400 * MB)
    with budget.claim(250 * MB, bool):
        with pytest.raises(AbandonedError), budget.claim(100 * MB, lambda: True):
            pass
        with budget.claim(50 * MB, lambda: True):
            assert budget.used == 300 * MB
