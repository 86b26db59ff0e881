"""Rewrite the manual's tables of inputs from the schemas: python docs/generate.py

A page marks the place with `<!-- tables of MODULE -->` or `<!-- settings of MODULE -->`, and `<!-- end -->`.
"""

import re
from importlib import import_module
from pathlib import Path

from rbsm_opt.tables.schema import Key, Name, ValueTable

BLOCK = re.compile(r"(<!-- (tables|settings) of ([\w.]+) -->\n).*?(<!-- end -->)", re.DOTALL)
DETAILS = ["Type", "Default", "Unit", "Meaning"]


def markdown(header, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def code(names):
    return ", ".join(f"`{name}`" for name in names)


def shown(default):
    if isinstance(default, float):
        return f"{default:g}"
    return "" if default in (None, [], {}) else str(default).lower()


def details(entry):
    return [entry.type, shown(entry.default if entry.optional else "required"), entry.unit, entry.meaning]


def columns_of(table):
    if isinstance(table, ValueTable):
        return f"value table over {code(table.keys)}, in {table.columns['value'].unit}"
    needed = [name for name, entry in table.columns.items() if not entry.optional]
    optional = [name for name in table.columns if name not in needed]
    parts = [", ".join(filter(None, [code(needed), table.others])), optional and f"optional {code(optional)}"]
    return "; ".join(filter(None, parts))


def tables(schema):
    overview = [
        [f"`{name}`{' (required)' * table.required}", columns_of(table), table.meaning]
        for name, table in schema.tables.items()
    ]
    columns = [
        [f"`{name}`", f"`{column}`", *details(entry)]
        for name, table in schema.tables.items()
        for column, entry in table.columns.items()
        if not isinstance(table, ValueTable) and not isinstance(entry, Name | Key)
    ]
    return (
        markdown(["Table", "Columns", "Meaning"], overview)
        + "\n"
        + markdown(["Table", "Column", *DETAILS], columns)
    )


BOUNDS = {"minimum": "at least", "exclusiveMinimum": "above", "maximum": "at most", "ge": "at least"}
TYPES = {"string": "text", "integer": "whole number", "boolean": "`true` or `false`", "object": "section"}


def type_of(part, definitions):
    """A JSON schema in the manual's words."""
    if "anyOf" in part:
        return ", or ".join(
            type_of(form, definitions) for form in part["anyOf"] if form.get("type") != "null"
        )
    if "enum" in part or "const" in part:
        return " or ".join(f"`{choice}`" for choice in part.get("enum", [part.get("const")]))
    if is_parameter(section := referred(part, definitions)):
        return type_of(section["properties"]["value"], definitions).replace("number", "parameter")
    if part.get("type") == "array":
        if "$ref" in part["items"]:
            return "one or more sections"
        if part.get("minItems", 0) > 1:
            return "list of numbers"
        return f"{type_of(part['items'], definitions)}, or a list"
    kind = part.get("type", "object" if section else "see below")
    bounds = [f"{words} {part[key]:g}" for key, words in BOUNDS.items() if abs(part.get(key, 1e10)) < 1e9]
    return ", ".join([TYPES.get(kind, kind), *bounds])


def referred(part, definitions):
    """The section that a part of a JSON schema stands for, if it does."""
    return definitions[part["$ref"].rpartition("/")[2]] if "$ref" in part else {}


def is_parameter(section):
    """A rental model's number that may be estimated. Its page explains once how one is written."""
    return {"value", "free", "bounds"} == set(section.get("properties", ()))


def setting_rows(section, definitions, above=""):
    for key, field in section["properties"].items():
        named = field.get("additionalProperties")
        part, key = (named, f"{above}{key}.NAME") if isinstance(named, dict) else (field, above + key)
        default = shown(field.get("default", "required"))
        yield [f"`{key}`", type_of(part, definitions), default, field["unit"], field["description"]]
        for form in [part, part.get("items", {}), *part.get("anyOf", ())]:
            if (inner := referred(form, definitions)) and not is_parameter(inner):
                yield from setting_rows(inner, definitions, f"{key}.")


def settings(schema):
    whole = schema.settings.model_json_schema()
    return markdown(["Setting", *DETAILS], setting_rows(whole, whole.get("$defs", {})))


def current(page):
    """The page's text with its marked tables made anew."""

    def block(match):
        write = tables if match[2] == "tables" else settings
        return f"{match[1]}{write(import_module(match[3]).SCHEMA)}{match[4]}"

    return BLOCK.sub(block, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in Path(__file__).parent.rglob("*.md"):
        page.write_text(current(page), encoding="utf-8", newline="\n")
