from typing import Literal

import numpy as np
import pytest

from rbsm_opt import InputError
from rbsm_opt.tables.sections import Label, Many, Section, Whole, read_document, setting


class Subsidy(Section):
    zone: Many[Label] = setting("Where", [])
    bounds: list[float] | None = setting("From and to", None, min_length=2, max_length=2)


class Plan(Section):
    mu: float = setting("A scale", 1.0, gt=0)
    starts: Whole = 1
    over: Literal["agents", "zones"] = "agents"
    subsidy: Many[Subsidy] = setting("Each subsidy", [])


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "plan.toml").write_bytes(f"format = 1\n{text}".replace("\n", "\r\n").encode("utf-8-sig"))
        return read_document(tmp_path / "plan.toml", "plan", Plan)[0]

    return read


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mu = 0", ", mu: mu is 0. It must be above 0."),
        ("mu = '2'", ", mu: mu is '2'. It must be a number, without quotes."),
        ("mux = 2", ": unknown setting 'mux'. Did you mean 'mu'?"),
        ("over = 'agent'", ", over: over cannot be 'agent'. Did you mean 'agents'?"),
        ("subsidy = 7", ", subsidy: subsidy is 7. It must be a section"),
        (
            "[[subsidy]]\n[[subsidy]]\nbounds = [nan, 2]",
            ", subsidy.2.bounds: bounds is nan. It must be a finite",
        ),
        ("[subsidy]\nbounds = [1]", ", subsidy.bounds: bounds is [1]. It must be a list of at least 2"),
        (
            "mu = 0,5",
            ": this is not valid TOML: Expected newline",
        ),
    ],
)
def test_an_error_names_the_file_and_the_keys_path(read, text, message):
    with pytest.raises(InputError) as caught:
        read(text)
    assert str(caught.value).startswith(f"plan.toml{message}")


def test_a_section_knows_its_place_for_later_errors(read):
    plan = read(f"starts = 3.0 # {'a.' * 99}\n[[subsidy]]\n[[subsidy]]\nzone = 7")
    assert (plan.starts, plan.subsidy[1].zone, "starts" in plan, "mu" in plan) == (3, ["7"], True, False)
    assert str(plan.subsidy[1].error("zone", "no such.")) == "plan.toml, subsidy.2.zone: no such."


@pytest.mark.parametrize("value", [True, 1.5, "1", float("inf"), [1]], ids=range(5))
def test_only_a_whole_number_is_an_integer(value):
    with pytest.raises(InputError, match=r"^options, starts: starts is "):
        Plan.checked({"starts": value}, "options")


def test_settings_share_nothing_with_their_source():
    source = {"subsidy": {"bounds": [np.float64(1), 2]}, "mu": None}
    plan = Plan.checked(source, "settings")
    source["subsidy"]["bounds"].clear()
    assert plan.to_dict() == {"subsidy": [{"bounds": [1, 2]}]}
