"""What can be told of the Label Studio bridge without a server."""

from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from rcps_ops._util.ports import free_port
from rcps_ops.annotation.bridges.label_studio.form import NO_CLASS, StudioForm
from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.config.label_studio import LabelStudio
from rcps_ops.config.models import ModelConfig
from tests.annotation.queues import BINARY, PETS, PRICE, SPAM, TAGS, bridge
from tests.support.service import write_config

SKIP = {"was_cancelled": True, "result": []}


def form(section):
    return StudioForm(LabelParser(ModelConfig(**section)))


def ticked(*choices):
    return {"result": [{"from_name": "label", "value": {"choices": list(choices)}}]}


@given(st.lists(st.text("<>&\"'$/= \n\0aA1é", min_size=1), min_size=1, max_size=5, unique=True))
def test_any_class_name_is_one_choice_that_gives_it_back(classes):
    pets = form(PETS | {"classes": classes})
    view = ElementTree.fromstring(pets.xml())
    tags = ["View", "Text", "Header", "Choices", *["Choice"] * len(classes)]
    assert [element.tag for element in view.iter()] == tags
    assert [pets.label([ticked(each.get("value"))]) for each in view.iter("Choice")] == classes
    assert pets.mismatch(pets.xml()) is None


@pytest.mark.parametrize("section", [SPAM, BINARY | {"classes": ["Yes", "No"], "positive": "No"}])
def test_two_named_classes_are_offered_and_sent_by_name(section):
    named = form(section)
    offered = [each.get("value") for each in ElementTree.fromstring(named.xml()).iter("Choice")]
    assert sorted(offered) == sorted(section["classes"])
    assert [named.label([ticked(choice)]) for choice in offered] == offered
    assert named.mismatch(named.xml()) is None


def test_a_digit_key_picks_the_class_of_that_name():
    choices = ElementTree.fromstring(form(PETS | {"classes": 11}).xml()).iter("Choice")
    assert [each.get("hotkey") for each in choices] == [*"0123456789", None]


def test_an_answer_outweighs_a_skip_and_a_skipped_answer_is_none():
    assert form(BINARY).label([SKIP, ticked("No")]) == 0
    assert form(BINARY).label([ticked("Yes") | {"was_cancelled": True}]) is None


@pytest.mark.parametrize(
    ("section", "annotation", "reason"),
    [
        (BINARY, {"result": []}, "does not hold one answer"),
        (TAGS, ticked(), "does not hold one answer"),
        (TAGS, ticked("red", NO_CLASS), "along with a class"),
        (PETS, ticked("cat", "dog"), "more than one"),
        (PETS, ticked("bird"), "bird"),
    ],
)
def test_an_unclear_annotation_is_no_label(section, annotation, reason):
    with pytest.raises(ValueError, match=reason):
        form(section).label([annotation])


@pytest.mark.parametrize(
    ("section", "xml", "reason"),
    [
        (BINARY, "<View/>", "no control"),
        (BINARY, form(PETS).xml(), "'cat' is not yes or no"),
        (BINARY, form(PRICE).xml(), "a Number cannot give yes or no"),
        (TAGS, form(PETS | {"classes": TAGS["classes"]}).xml(), "several choices"),
        (TAGS, form(TAGS).xml().replace(NO_CLASS, "red"), "does not offer '(none of these)'"),
        (PETS | {"classes": 3}, form(PETS | {"classes": 2}).xml(), "does not offer '2'"),
    ],
    ids=range(6),
)
def test_a_form_that_could_force_a_wrong_label_is_refused(section, xml, reason):
    assert reason in form(section).mismatch(xml)


@pytest.mark.parametrize(
    "settings",
    [
        {"url": "localhost:8080"},
        {"url": "http://me:hunter2@localhost"},
        {"token": "Token hunter2"},
        {"token": ""},
    ],
)
def test_bad_settings_are_refused_without_showing_secrets(settings):
    with pytest.raises(ValidationError) as caught:
        LabelStudio(**{"url": "http://localhost", "token": "hunter2"} | settings)
    assert "hunter2" not in str(caught.value)


def test_an_outage_is_waited_out_but_not_for_ever(kafka, tmp_path):
    settings = {"url": f"http://127.0.0.1:{free_port()}", "token": "t0ken", "poll_interval": "1s"}
    config = write_config(
        tmp_path, kafka, {"spam": BINARY}, label_studio=settings, service={"outage_timeout": "4s"}
    )
    with bridge(tmp_path, "label-studio", config) as running:
        assert running.process.wait(90) == 1
        assert running.log.count("Waiting up to 4 s") == 1
        assert "gave up after 4 s (service.outage_timeout): cannot reach Label" in running.log
