import pytest

from rbsm_opt.assignment import solving


@pytest.fixture
def no_second_attempt(monkeypatch):
    """Keeps bracketing from making up for a closed form whose answer fails the certificate."""
    search = solving.search
    monkeypatch.setattr(solving, "has_closed_form", lambda bids: False)
    monkeypatch.setattr(solving, "search", lambda *given, closed_form, proof: search(*given, proof=proof))
