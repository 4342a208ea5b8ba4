"""`rcps-ops labels export` and `import`."""

import csv
import json
import os
import re
import time
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcps_ops.annotation.spreadsheet.export import as_cell
from rcps_ops.cli import main
from rcps_ops.io.kafka.admin import KafkaAdmin, TopicDeniedError
from tests.annotation.queues import BINARY, PETS, PRICE, TAGS, ask, from_now, request, withdraw
from tests.support.service import write_config

MODELS = {"spam": BINARY, "pets": PETS | {"classes": ["cat", "NA", "skip"]}, "tags": TAGS}
MODELS["price"] = PRICE
MODELS["fixable"] = BINARY | {"corrections": True}
MODELS["fraud"] = BINARY | {"missing_labels": "negative"}


class Spreadsheet:
    def __init__(self, kafka, directory, capsys):
        self._kafka, self._capsys = kafka, capsys
        self.path = directory / "labels.csv"
        self._config = write_config(directory, kafka, MODELS)

    def run(self, action, *options, status=0):
        assert main(["labels", action, str(self._config), str(self.path), *options]) == status
        return "".join(self._capsys.readouterr())

    def export(self, *options):
        self.path.unlink(missing_ok=True)
        self.run("export", *options)
        with self.path.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    def save(self, rows, labels, encoding="utf-8", **dialect):
        with self.path.open("w", encoding=encoding, newline="") as file:
            writer = csv.DictWriter(file, rows[0], **dialect)
            writer.writeheader()
            writer.writerows(row | {"label": each} for row, each in zip(rows, labels, strict=True))

    def sent(self):
        labels = self._kafka.read_json(self._kafka.topics["labels"])
        return sorted(((each["event_id"], each["label"]) for each in labels), key=lambda x: x[0])


@pytest.fixture
def sheet(kafka, tmp_path, capsys):
    return Spreadsheet(kafka, tmp_path, capsys)


@pytest.mark.parametrize(
    ("encoding", "delimiter", "number"),
    [("utf-8-sig", ",", "1,234.5"), ("cp1252", ";", "1.234,5"), ("utf-16", "\t", "1234.5")],
)
def test_answers_come_back_and_blank_rows_stay_open(kafka, sheet, encoding, delimiter, number):
    answers = {
        ("spam", "a"): "WAHR",
        ("spam", "b"): " ",
        ("spam", "c"): "Skip",
        ("spam", "d"): "n/a",
        ("pets", "e"): "NA",
        ("pets", "f"): "skip",
        ("tags", "g"): "blue|red",
        ("tags", "h"): "[]",
        ("tags", "i"): "",
        ("price", "j"): number,
        ("price", "k"): "skip",
    }
    payload = {"text": 'Grüße, "du";\nlabel', "n": 0.5}
    ask(kafka, *(request(*name, payload) for name in answers), request("spam", "old", due_in=-1))
    rows = sheet.export()
    assert rows[0]["payload"] == 'text: Grüße, "du";\nlabel\nn: 0.5'
    assert "0.27" not in sheet.path.read_text(encoding="utf-8")
    sheet.save(rows, answers.values(), encoding, delimiter=delimiter)

    assert "Labels sent: 8\nLeft blank: 3\n" in sheet.run("import")
    assert "Labels sent: 0\nLeft blank: 3\nSent before: 8\n" in sheet.run("import")
    assert sheet.sent() == [
        *[("a", 1), ("c", None), ("e", "NA"), ("f", "skip")],
        *[("g", ["red", "blue"]), ("h", []), ("j", 1234.5), ("k", None)],
    ]
    assert [row["event_id"] for row in sheet.export()] == ["b", "d", "i"]


def test_ids_survive_whatever_becomes_of_their_cells(kafka, sheet):
    ids = ["007", "7", "1E5", "12345678901234567890", "2024-01-02", "MARCH1", "TRUE", " x ", "=1"]
    ask(kafka, *(request("price", at, version="1.10") | {"request_id": at} for at in ids))
    rows = sheet.export()
    assert [row["event_id"] for row in rows] == [f"'{at}" for at in ids]
    mangled = [row | {"event_id": "7", "model_version": "1.1"} for row in reversed(rows)]
    sheet.save(mangled, reversed(range(len(ids))))
    sheet.run("import")
    assert sheet.sent() == sorted(zip(ids, range(len(ids)), strict=True))
    assert {each["model_version"] for each in kafka.read_json(kafka.topics["labels"])} == {"1.10"}


@given(st.text("=+-@;\t\r\n\0\" 'a1", max_size=12))
def test_no_cell_or_part_of_one_starts_a_formula(text):
    for part in re.split(r"[;\t\r\n]", as_cell(text)):
        assert not part.lstrip('\0 "').startswith(("=", "+", "-", "@"))


def test_every_column_is_guarded_and_fits_a_cell(kafka, sheet):
    formula = '=HYPERLINK("#A1")'
    ask(
        kafka,
        request("spam", formula, formula, version=formula),
        request("spam", "b", "😀" * 20_000),
    )
    hostile, long = sheet.export()
    assert hostile["payload"] == hostile["event_id"] == hostile["model_version"] == f"'{formula}"
    assert len(long["payload"].encode("utf-16-le")) // 2 <= 32_767
    assert long["payload"].endswith("[cut: 4,000 more characters]")


def test_unclear_rows_are_named_and_nothing_is_sent(kafka, sheet):
    names = ["spam", "spam", "pets", "tags", "price", "spam"]
    ask(kafka, *(request(model, f"e{at}") for at, model in enumerate(names)))
    rows = sheet.export()
    rows[5]["request_id"] = "1E+31"
    sheet.save([*rows, rows[0]], ["yes", "maybe", "dog", "red|pink", "1,234", "no", "no"])
    output = sheet.run("import", status=1)
    for fault in (
        "row 3, column 'label': 'maybe' is not yes or no",
        "row 4, column 'label': 'dog' is none of the classes 'cat'",
        "row 5, column 'label': 'pink' is none",
        "row 6, column 'label': '1,234' could be 1234 or 1.234",
        "row 7, column 'request_id': no request on the topics",
        "row 8, column 'label': an earlier row gives this request another label",
    ):
        assert fault in output
    assert sheet.sent() == []


def test_models_can_be_chosen(kafka, sheet):
    ask(kafka, request("spam", "a"), request("price", "b"), request("pets", "c"))
    rows = sheet.export("--model", "p*")
    assert [row["model"] for row in rows] == ["price", "pets"]
    sheet.save(rows, ["3", "cat"])
    assert "Of other models: 1" in sheet.run("import", "--model", "pets")
    assert sheet.sent() == [("c", "cat")]


def test_late_and_changed_answers_go_to_the_service_with_a_word(kafka, sheet):
    late, changed = request("spam", "a", due_in=-1), request("tags", "b")
    ask(kafka, late, changed)

    def answer(*pairs):
        rows = [{"request_id": f"req-{asked['request_id']}", "label": x} for asked, x in pairs]
        sheet.path.write_text("\n".join(map(json.dumps, rows)))
        return sheet.run("import")

    assert "past the deadline: 1" in answer((late, True), (changed, ["red"]))
    assert "an earlier label stands if it was usable: 1" in answer((late, None), (changed, []))
    assert sheet.sent() == [("a", 1), ("b", ["red"]), ("b", [])]


def test_a_corrected_row_is_sent_but_an_old_sheet_undoes_no_correction(kafka, sheet):
    ask(kafka, request("fixable", "a"))
    rows = sheet.export()
    sheet.save(rows, ["skip"])
    sheet.run("import")
    sheet.save(rows, ["yes"])
    assert sheet.run("import") == "Labels sent: 1\n"
    for label in ("no", "yes"):
        sheet.save(rows, [label])
        assert "Sent as corrections: 1" in sheet.run("import")
    sheet.save(rows, ["no"])
    os.utime(sheet.path, (0, time.time() - 3600))
    assert "Sent before: 1" in sheet.run("import")
    assert [label for _, label in sheet.sent()] == [None, 1, 0, 1]
    assert sheet.export() == []


def test_where_silence_is_negative_the_commands_say_so(kafka, sheet):
    late = request("fraud", "late", due_in=-1)
    ask(kafka, late, request("fraud", "open"))
    assert "counts as the negative class" in sheet.run("export", "--model", "fraud")
    sheet.save([{"request_id": f"req-{late['request_id']}", "label": ""}], ["yes"])
    assert "silence counted as negative: 1" in sheet.run("import")


def test_a_verdict_on_a_second_topic_closes_a_request(kafka, sheet, tmp_path):
    topics = [kafka.topics["labels"], kafka.topics["labels"] + "-verdicts"]
    mapping = {"model": "spam", "fields": {"event_id": "value.id", "label": "value.verdict"}}
    formats = {"topics": {topics[1]: mapping}}
    write_config(tmp_path, kafka, MODELS, topics={"labels": topics}, formats=formats)
    kafka.create(topics[1])
    kafka.send(topics[1], [{"id": "a", "verdict": 1}])
    ask(kafka, request("spam", "a"), request("spam", "b"))
    assert [row["event_id"] for row in sheet.export()] == ["b"]


def test_errors_need_corrections_and_the_state(sheet):
    assert "corrections = true" in sheet.run("export", "--errors", "--model", "spam", status=2)
    assert "run it where" in sheet.run("export", "--errors", status=1)


def test_every_bad_row_is_named_at_once(kafka, sheet):
    bad = {"price": ["about 3", "12,5,0", "inf"] * 5, "spam": ["maybe"] * 15}
    answers = [(model, text) for model in bad for text in bad[model]]
    answers += [("price", "2,5"), ("price", "1,234")]  # the first settles the second
    ask(kafka, *(request(model, index) for index, (model, _) in enumerate(answers)))
    sheet.save(sheet.export(), [text for _, text in answers])
    named = re.findall(r"row (\d+), column 'label'", sheet.run("import", status=1))
    assert list(map(int, named)) == list(range(2, 32))
    assert sheet.sent() == []


def test_a_workbook_keeps_text_as_text_and_brings_answers_back(kafka, sheet):
    texts = ["=1+1", "007", "#N/A", "TRUE", "2024-01-02", "a\0\uffffb"]
    models = ["spam", "spam", "pets", "tags", "price", "price"]
    pairs = enumerate(zip(models, texts, strict=True))
    ask(kafka, *(request(model, f"0{at}", text, segment=text) for at, (model, text) in pairs))
    sheet.path = sheet.path.with_suffix(".xlsx")
    sheet.run("export")
    with zipfile.ZipFile(sheet.path) as archive:
        assert not re.search(b"<f[ >/]", archive.read("xl/worksheets/sheet1.xml"))
    workbook = openpyxl.load_workbook(sheet.path)
    columns = {title.value: cells for title, *cells in workbook.active.columns}
    for name in ("payload", "segment"):
        assert [cell.value for cell in columns[name]] == [*texts[:-1], "a\ufffd\ufffdb"]
        assert {cell.data_type for cell in columns[name]} == {"s"}
    assert [cell.number_format for cell in columns["label"]] == ["@"] * 4 + ["General"] * 2

    def answer(*labels):
        for cell, label in zip(columns["label"], labels, strict=True):
            cell.value = label
        workbook.save(sheet.path)

    answer("=B2", 0, "NA", "red|blue", True, "2,5")
    assert re.findall(r"row (\d+),", sheet.run("import", status=1)) == ["2", "6"]
    answer(True, 0, "NA", "red|blue", 1.234, "2,5")
    sheet.run("import")
    labels = [1, 0, "NA", ["red", "blue"], 1.234, 2.5]
    assert sheet.sent() == [(f"0{at}", label) for at, label in enumerate(labels)]


def test_withdrawn_requests_are_not_exported_and_their_answers_are_counted(kafka, sheet):
    day, cutoff = 86_400, from_now(-100)
    ask(
        kafka,
        request("spam", "before", requested_at=from_now(-101), segment="=de"),
        request("spam", "undated-before", due_in=day - 150),
        request("spam", "at", requested_at=cutoff),
        request("spam", "undated-after", due_in=day - 50),
        request("spam", "other-version", version="2", requested_at=from_now(-200)),
        request("price", "other-model", requested_at=from_now(-200)),
    )
    rows = sheet.export()
    assert [row["segment"] for row in rows] == ["'=de", *[""] * 5]
    withdraw(kafka, "spam", cutoff, name="block", segment="de")
    withdraw(kafka, "spam", from_now(-500))
    withdraw(kafka, "spam", None)
    kafka.send(kafka.topics["thresholds"], [b"{", None], key="other")
    assert sheet.export() == rows[2:]
    sheet.save(rows, ["1"] * 6)
    assert "was withdrawn after a drift alarm or a reset: 2" in sheet.run("import")
    assert len(sheet.sent()) == 6


@pytest.mark.parametrize("reason", ["does not exist", "denies this client"])
def test_an_unreadable_thresholds_topic_gives_one_warning(
    kafka, sheet, caplog, monkeypatch, reason
):
    def topic_offsets(admin, topic, *rest, allowed=KafkaAdmin.topic_offsets):
        if topic == kafka.topics["thresholds"]:
            raise TopicDeniedError(topic, "describe")
        return allowed(admin, topic, *rest)

    if reason == "denies this client":  # the embedded broker has no access control
        monkeypatch.setattr(KafkaAdmin, "topic_offsets", topic_offsets)
    ask(kafka, request("spam", "a"))
    assert len(sheet.export()) == 1
    assert caplog.text.count("will look open") == 1
    assert reason in caplog.text


def test_files_that_cannot_be_used(sheet):
    assert "cannot read" in sheet.run("import", status=1)
    assert sheet.export() == []
    sheet.path.write_text("event_id,label\n7,yes\n")
    assert "may hold answers" in sheet.run("export", status=1)
    assert "there is no column 'request_id'" in sheet.run("import", status=1)
    sheet.path = sheet.path.with_suffix(".ods")
    assert "end the name in .xlsx or .csv" in sheet.run("export", status=1)
