"""The examples in the manual run, and print what it says they print."""

import re
import sys

import pytest
from launching import ROOT, has_r, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


def blocks(language):
    for page in PAGES:
        if page.name == "tutorial.md":  # its steps build on each other, so test_tutorial.py runs them
            continue
        found = re.findall(rf"(?ms)^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", page.read_text())
        for number, (code, output) in enumerate(found):
            yield pytest.param(code, output, id=f"{page.name}-{number}")


@pytest.mark.parametrize(("code", "output"), list(blocks("python")))
@pytest.mark.slow
def test_a_program(tmp_path, code, output):
    ranks = 2 if "mp.load" in code else 1
    done = run(
        [sys.executable, "-W", "error::UserWarning", "-m", "mpi4py", "-c", code],
        ranks,
        {"OPENBLAS_NUM_THREADS": "1"},
        tmp_path,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout == output


@pytest.mark.parametrize(("code", "output"), list(blocks("r")))
@pytest.mark.slow
def test_a_program_in_r(tmp_path, code, output):
    if not has_r():
        pytest.skip("this needs R with Matrix and reticulate")
    (tmp_path / "program.R").write_text(code)
    done = run(["Rscript", "program.R"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout == output


def assert_same_result(shown, printed):
    """The words agree, the value lies within the bar that is shown, and the bar is about as wide."""
    assert re.sub(NUMBER, "", shown) == re.sub(NUMBER, "", printed)
    pattern = rf"({NUMBER}) \+/- ({NUMBER})"
    if not re.search(pattern, shown):
        assert printed == shown
        return
    (value, bar), (new_value, new_bar) = (
        map(float, re.search(pattern, x).groups()) for x in (shown, printed)
    )
    assert abs(new_value - value) <= min(bar, 1e-4 * abs(value))  # an a priori bound is far wider
    assert bar / 1.5 <= new_bar <= 1.5 * bar


@pytest.mark.parametrize(("transcript", "_"), list(blocks("console")))
@pytest.mark.slow
def test_commands(tmp_path, transcript, _):
    commands = re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", transcript)
    assert commands
    for line, output in commands:
        done = run(["bash", "-c", line.replace("scripts/", f"{ROOT}/scripts/")], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        if output:  # its first line has the result; the others have times
            assert_same_result(output.splitlines()[0], done.stdout.splitlines()[0])


def without_code(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", without_code(page)):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", without_code(target))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_every_option_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    options = set(re.findall(r'[" ](--[a-z][-a-z]+)"', (ROOT / "mpiprobe/cli/arguments.py").read_text()))
    assert len(options) > 30
    assert {option for option in options if option not in manual} == set()


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text()
    paths = re.findall(r"`([a-z_/]+(?:/|\.py|\.h))`", text)
    places = ROOT, ROOT / "mpiprobe", ROOT / "mpiprobe" / "io" / "formats", ROOT / "mpiprobe" / "parallel"
    assert len(paths) > 30
    assert [path for path in paths if not any((place / path).exists() for place in places)] == []
    folders = {f"{found.parent.name}/" for found in (ROOT / "mpiprobe").glob("*/__init__.py")}
    assert folders <= set(paths)
