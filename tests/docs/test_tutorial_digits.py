"""docs/tutorial-digits.md as it is written."""

from tests.docs.examples import assert_shown_in, console_blocks, output_of, run_python_blocks

PAGE = "docs/tutorial-digits.md"


def test_the_digits_get_the_sets_that_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_python_blocks(PAGE)["calibrator"].status == "certified"
    ((command, shown),) = console_blocks(PAGE)
    assert_shown_in(output_of(command, tmp_path), shown)
