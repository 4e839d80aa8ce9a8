import pytest

from gerbil import InputError
from gerbil_pipeline.config import load_config, parse_size

LEAST = "input: {path: data.csv}\noutput: {path: out}\n"


def load(folder, text):
    (folder / "config.yaml").write_text(text)
    return load_config(folder / "config.yaml")


def test_paths_start_at_the_config_and_urls_are_left_alone(tmp_path):
    config = load(tmp_path, LEAST)
    assert (config.source.path, config.output) == (str(tmp_path / "data.csv"), str(tmp_path / "out"))
    assert load(tmp_path, LEAST.replace("out}", "'s3://bucket/out'}")).output == "s3://bucket/out"


def test_yes_and_no_stay_text(tmp_path):
    config = load(tmp_path, LEAST + "variables: {smoker: {levels: [no, yes]}}")
    assert config.survey.variables["smoker"].levels == ("no", "yes")


def test_sizes_are_decimal_unless_they_say_otherwise():
    assert [parse_size(text) for text in ("4GB", "1.5 GiB", "900m")] == [4 * 10**9, 3 * 2**29, 9 * 10**8]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LEAST + "modle: {}", "Did you mean 'model'"),
        (LEAST + "compute: {memroy: 4GB}", "Did you mean 'memory'"),
        (LEAST + "model: {imputation: 4}", "Did you mean 'imputations'"),
        (LEAST.replace("csv", "csv, wave_patern: x"), "Did you mean 'wave_pattern'"),
        (LEAST.replace("csv", "csv, id: [a, a]"), "input.id"),
        (LEAST.replace("csv", "csv, add_absent_waves: yes"), "true or false"),
        (LEAST + "compute: {memory: 4}", "with its unit"),
        (LEAST + "compute: {workers: 0}", "1 or more"),
        (LEAST + "output: {path: twice}", "not valid YAML at line 3"),
        (LEAST + "model: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("input: {path: data.csv}", "output.path"),
        ("id,wave\n1,2", "key: value"),
        ("", "input.path"),
    ],
)
def test_a_faulty_config_is_refused_with_the_remedy(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)
