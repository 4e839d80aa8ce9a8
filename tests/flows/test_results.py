from gerbil_flows.results import Outcome, summary


def test_routine_changes_do_not_crowd_a_failure_to_converge_out_of_the_summary():
    changes = [{"item": f"q{k}", "change": "treated as constant", "reason": "it never varies"} for k in range(30)]
    changes += [
        {"item": name, "change": "not converged", "reason": f"R-hat is {len(name)}"} for name in ("pay", "debt")
    ]
    record = {"items": [], "rows": 9, "waves": 1, "imputations": 2, "method": "gerbil", "iterations": 200, "seed": 1}
    text = summary(Outcome("out", "out/runs/a", None, record | {"changes": changes, "warnings": []}, 1.0))
    assert "q11 and 18 more, in the report: treated as constant (it never varies)" in text
    assert "pay, debt: not converged (pay: R-hat is 3)" in text


def test_the_summary_has_the_verdict_and_the_worst_findings_of_each_check():
    findings = [{"item": f"q{k}", "check": "convergence", "finding": "Slow.", "remedy": "Wait."} for k in range(5)]
    findings.append({"item": "pay", "check": "warning", "finding": "Odd code.", "remedy": ""})
    record = {"items": [], "rows": 9, "waves": 1, "imputations": 2, "method": "gerbil", "iterations": 200, "seed": 1}
    record |= {"changes": [], "warnings": [], "imputed": 1234, "verdict": "6 items need a look.", "findings": findings}
    text = summary(Outcome("out", "out/runs/a", None, record, 1.0))
    assert "1,234 cells imputed" in text
    assert "Verdict: 6 items need a look.\n  q0: Slow. Wait.\n" in text
    assert "q2: Slow. Wait.\n  and 2 more under 'convergence', in the report\n  pay: Odd code.\n" in text
