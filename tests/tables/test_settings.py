import numpy as np
import pytest

from rbsm_opt import InputError
from rbsm_opt.tables import Settings

TOML = '''# it's [not] = a key
mu = 0
note = """
zone = "inside text"
"""
grid = [
  [1, 2],  # ]
]
zone = 7
inline = { scale = "big" }

[attributes."mean.income"]  # a comment
over = "agent"

[[subsidy]]
bounds = [-2, 2]

[[subsidy]]
bounds = [nan, 2]
cap.on = 1
'''


@pytest.fixture
def settings(tmp_path):
    (tmp_path / "model.toml").write_bytes(TOML.replace("\n", "\r\n").encode("utf-8-sig"))
    return Settings.read(tmp_path / "model.toml")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda s: s.number("mu", above=0), "line 2: mu is 0. It must be above 0."),
        (lambda s: s.only("nu", "mux"), "line 2: unknown setting 'mu'. Did you mean 'mux'?"),
        (lambda s: s.section("zone"), "line 9: zone is 7. It must be a section"),
        (lambda s: s.section("inline").number("scale"), "line 10: scale is 'big'. It must be a number"),
        (lambda s: s.section("attributes").section("mean.income").text("of"), "line 12: the setting 'of' is"),
        (
            lambda s: s.section("attributes").section("mean.income").text("over", choices=["agents"]),
            "line 13: over cannot be 'agent'. Did you mean 'agents'?",
        ),
        (lambda s: s.sections("subsidy")[0].numbers("bounds", length=3), "line 16: bounds is [-2, 2]."),
        (lambda s: s.sections("subsidy")[1].numbers("bounds"), "line 19: bounds is nan."),
        (lambda s: s.sections("subsidy")[1].section("cap").flag("on"), "line 20: on is 1. It must be true"),
    ],
)
def test_an_error_names_the_line_of_its_key(settings, action, message):
    with pytest.raises(InputError) as caught:
        action(settings)
    assert str(caught.value).startswith(f"model.toml, {message}")


def test_values_come_back_in_their_types_and_defaults_as_given(settings):
    assert (settings.text("zone"), settings.texts("zone"), settings.integer("zone")) == ("7", ["7"], 7)
    assert settings.sections("subsidy")[0].numbers("bounds") == [-2, 2]
    assert settings.number("lambda", None, above=0) is None
    assert (settings.sections("tax"), settings.section("tax").keys()) == ([], [])
    assert len(settings.sections("inline")) == 1


@pytest.mark.parametrize(
    "text", ["a = 1\nmu = 0,5\n", "a = 1\nkind = land\n", "a = 1\na = 2", "a = 1\nb = ["]
)
def test_broken_toml_is_refused_with_its_line(tmp_path, text):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(InputError, match=r"^model.toml, line 2: this is not valid TOML"):
        Settings.read(tmp_path / "model.toml")


@pytest.mark.parametrize("value", [True, 1.5, "1", float("inf"), 10**400, [1]], ids=range(6))
def test_only_a_whole_number_is_an_integer(value):
    with pytest.raises(InputError, match=r"^options\.fit: starts is "):
        Settings.of({"fit": {"starts": value}}, "options").section("fit").integer("starts")


def test_settings_share_nothing_with_their_source_or_their_copies():
    source = {"level": {"bounds": [np.float64(1), 2]}, "absent": None}
    settings = Settings.of(source, "settings")
    source["level"]["bounds"].clear()
    settings.to_dict()["level"]["bounds"].clear()
    assert settings.to_dict() == {"level": {"bounds": [1, 2]}}
