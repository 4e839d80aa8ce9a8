from gerbil_flows.checking import projection

NAMES = [f"q{k}" for k in range(180)]
CHECK = {
    **{"rows": 900, "respondents": 900, "waves": 1, "method": "gerbil", "imputations": 5},
    **{"chunks": 1, "workers": 1, "streaming": False, "iterations": [30, 200], "seconds": [2, 9]},
    "memory": {"budget": 4e9, "least": 1e9, "peak": 2e9},
    "disk": {"needed": 1e7, "free": None},
    "warnings": ["Column 'q7': 99 looks like a code."],
    "items": [{"name": name, "type": "ordinal", "missing": 2, "levels": [1, 2, 3]} for name in NAMES],
    "changes": [
        *({"item": name, "change": "inferred as ordinal", "reason": "3 values", "kind": "type"} for name in NAMES),
        *({"item": name, "change": "left out", "reason": "why", "kind": "decision"} for name in NAMES[:40]),
        {"item": "q9", "change": "may have been skipped", "reason": "add a rule", "kind": "warning"},
    ],
}


def test_what_needs_a_decision_comes_first_and_the_rest_is_grouped():
    lines = projection(CHECK).splitlines()
    assert lines[3:6] == ["Needs a decision:", f"  {CHECK['warnings'][0]}", "  q9: may have been skipped (add a rule)"]
    assert any(line.startswith("  180 ordinal (180 inferred), 360 gaps: q0, q1") for line in lines)
    assert len(lines) < 20


def test_in_full_every_item_and_change_has_its_line():
    shown = projection(CHECK, in_full=True)
    assert all(f"\n{name} " in shown and f"{name}: inferred as ordinal (3 values)" in shown for name in NAMES)
