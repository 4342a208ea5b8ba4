"""`rcps-ops bridge label-studio`, against a real Label Studio."""

import json
import signal
import threading
import time
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from rcps_ops.annotation.bridges.label_studio.api import Api
from rcps_ops.config.label_studio import LabelStudio
from tests.annotation.browser import signed_in
from tests.annotation.manual import command, example, write_example_config
from tests.annotation.queues import (
    BINARY,
    PETS,
    PRICE,
    TAGS,
    Labels,
    ask,
    bridge,
    from_now,
    request,
    withdraw,
)
from tests.support.label_studio import running_label_studio
from tests.support.service import write_config

pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def studio(tmp_path_factory):
    with running_label_studio(tmp_path_factory.mktemp("label-studio")) as running:
        yield running


@pytest.fixture
def start(studio, kafka, tmp_path):
    def start(models, **settings):
        defaults = {"url": studio.url, "token": studio.legacy_token, "poll_interval": "300ms"}
        config = write_config(tmp_path, kafka, models, label_studio=defaults | settings)
        return bridge(tmp_path, "label-studio", config)

    return start


def fresh(name):
    return f"{name}-{uuid.uuid4().hex[:6]}"


def tasks_of(studio, model):
    return [task for project in studio.projects(model) for task in studio.tasks(project)]


def wait_for_tasks(studio, running, model, *events):
    """Until the model has exactly one task for each of these events."""

    def found():
        tasks = tasks_of(studio, model)
        is_so = sorted(task["data"]["event_id"] for task in tasks) == sorted(events)
        return is_so and {task["data"]["event_id"]: task for task in tasks}

    return running.wait_until(found, f"tasks for {events[:5]}")


@contextmanager
def proxy(studio, intercept):
    """Stands before the server. `intercept(path, forward)` gives a status and a body."""

    class Handler(BaseHTTPRequestHandler):
        def handle_call(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers = {
                name: self.headers.get(name, "") for name in ("Authorization", "Content-Type")
            }

            def forward():
                url = studio.url + self.path
                answer = httpx.request(self.command, url, content=body, headers=headers, timeout=90)
                return answer.status_code, answer.content

            status, content = intercept(self.path, forward)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_DELETE = handle_call  # noqa: N815

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_every_form_gives_labels(studio, kafka, start):
    spam, pets, tags, price, typed = map(fresh, ("spam", "pets", "tags", "price", "typed"))
    unnamed = {"risk": "miscoverage", "target_risk": 0.1}
    answers = {
        spam: {"yes": {"choices": ["Yes"]}, "no": {"choices": ["No"]}, "skipped": None},
        pets: {"dog": {"choices": ["dog"]}},
        tags: {"two": {"choices": ["blue", "red"]}, "none": {"choices": ["(none of these)"]}},
        price: {"zero": {"number": 0}},
        typed: {"tabby": {"text": ["tabby cat"]}},
    }
    payload = {"text": "a\0b", "ratio": float("nan")}
    ask(kafka, *(request(m, at, payload, version="v2") for m in answers for at in answers[m]))
    labels = Labels(kafka)
    models = {"spam-*": BINARY, pets: PETS, tags: TAGS, price: PRICE, typed: unnamed}
    with start(models, token=studio.personal_token) as running:
        for model, values in answers.items():
            for event, task in wait_for_tasks(studio, running, model, *values).items():
                assert "0.27" not in json.dumps(task)
                studio.annotate(task, **values[event]) if values[event] else studio.skip(task)
        assert labels.wait_for(running, 8) == {
            **{"yes": 1, "no": 0, "skipped": None, "dog": "dog"},
            **{"two": ["red", "blue"], "none": [], "zero": 0, "tabby": "tabby cat"},
        }
        assert running.stop() == 0
        assert studio.personal_token not in running.log
    assert {each["model_version"] for each in labels.messages} == {"v2"}
    assert studio.projects(spam)[0]["show_collab_predictions"] is False


def test_a_changed_answer_is_sent_and_an_old_one_undoes_no_correction(studio, kafka, start):
    model = fresh("spam")
    events = ("edited", "skipped", "disputed", "offline", "overruled")
    ask(kafka, *(request(model, event) for event in events))
    labels = Labels(kafka)

    def edit(event, choice):
        result = [first[event]["result"][0] | {"value": {"choices": [choice]}}]
        studio.call("PATCH", f"/api/annotations/{first[event]['id']}/", json={"result": result})

    def sent(event):
        labels.by_event()
        return [each["label"] for each in labels.messages if each["event_id"] == event]

    with start({model: BINARY}) as running:
        tasks = wait_for_tasks(studio, running, model, *events)
        answered = set(events) - {"skipped"}
        first = {event: studio.annotate(tasks[event], choices=["No"]) for event in answered}
        path = f"/api/tasks/{tasks['skipped']['id']}/annotations/"
        skip = studio.call("POST", path, json={"result": [], "was_cancelled": True})
        labels.wait_for(running, len(events))
        edit("edited", "Yes")
        studio.call("DELETE", f"/api/annotations/{skip['id']}/")
        studio.annotate(tasks["skipped"], choices=["Yes"])
        studio.annotate(tasks["disputed"], choices=["Yes"])
        running.wait_for_log("keeps its earlier label until it is fixed")
        running.wait_until(lambda: sent("edited") == [0, 1], "the edit")
        edit("edited", "No")
        running.wait_until(lambda: sent("edited") == [0, 1, 0], "the edit back")
        assert running.stop() == 0
    edit("offline", "Yes")
    time.sleep(2)  # The server's clock is known only to the second.
    kafka.send(kafka.topics["labels"], [{"model": model, "event_id": "overruled", "label": 1}])
    with start({model: BINARY}) as running:
        running.wait_until(lambda: sent("offline") == [0, 1], "the edit made meanwhile")
        assert running.stop() == 0
    assert list(map(sent, events)) == [[0, 1, 0], [None, 1], [0], [0, 1], [0, 1]]


def test_a_person_labels_a_task_in_a_browser_and_sees_markup_as_text(studio, kafka, start):
    model, markup = fresh("pets"), """<img src=x onerror="document.title='run'"> <b>$model</b>"""
    classes = ["<i>cat</i>", '"/><Header value="dog', "$model", "R&D"]
    ask(kafka, request(model, "seen", markup))
    with start({model: PETS | {"classes": classes}}) as running, signed_in(studio) as page:
        wait_for_tasks(studio, running, model, "seen")
        page.goto(f"{studio.url}/projects/{studio.projects(model)[0]['id']}/data?labeling=1")
        choices = page.locator("label", has=page.locator("input[type=radio]"))
        choices.first.wait_for()
        captions = [text.replace("\u200b", "") for text in choices.all_inner_texts()]
        assert [caption.partition("[")[0] for caption in captions] == classes
        page.get_by_text(markup, exact=True).first.wait_for()
        assert page.locator("img[src=x]").count() == 0
        choices.nth(2).click()
        page.get_by_role("button", name="Submit").first.click()
        assert Labels(kafka).wait_for(running, 1) == {"seen": "$model"}


def test_repeats_and_kills_make_no_second_task_and_lose_no_answer(studio, kafka, start):
    model, events = fresh("spam"), [str(at) for at in range(120)]  # over one import and one page
    requests = [request(model, at) for at in events]
    ask(kafka, *requests, *requests[:5], request(model, "late", due_in=-1))
    labels = Labels(kafka)

    def kill_before_it_hears(path, forward):
        answer = forward()
        if path.endswith("/import"):
            running.process.kill()
        return answer

    with proxy(studio, kill_before_it_hears) as url, start({model: BINARY}, url=url) as running:
        assert running.process.wait(120) == -signal.SIGKILL
    tasks = tasks_of(studio, model)
    assert len(tasks) == 100
    studio.annotate(tasks[0], choices=["Yes"])

    with start({model: BINARY}) as running:
        tasks = wait_for_tasks(studio, running, model, *events)
        labels.wait_for(running, 1)
        running.stop(signal.SIGKILL)
    studio.annotate(tasks["119"], choices=["No"])
    ask(kafka, *requests, request(model, "new"))

    with start({model: BINARY}) as running:
        now = wait_for_tasks(studio, running, model, *events, "new")
        assert labels.wait_for(running, 2) == {"0": 1, "119": 0}
    assert now["new"]["id"] == tasks["119"]["id"] + 1  # so none was made and deleted between
    assert len(labels.messages) == 2
    assert len(studio.projects(model)) == 1


def test_an_import_whose_reply_is_lost_is_not_repeated(studio, kafka, start):
    model, imports = fresh("spam"), []

    def lose_the_reply(path, forward):
        if path.endswith("/import"):
            imports.append(forward())
            return 502 if len(imports) == 1 else 500, b"Sorry"
        return forward()

    ask(kafka, request(model, "first"))
    with proxy(studio, lose_the_reply) as url, start({model: BINARY}, url=url) as running:
        running.wait_for_log("Label Studio is back")
        ask(kafka, request(model, "second"))
        wait_for_tasks(studio, running, model, "first", "second")
        assert running.stop() == 0
        assert "There is no task" not in running.log
    assert [json.loads(body)["task_count"] for _, body in imports] == [1, 1]


def test_an_import_over_the_rate_limit_is_sent_again(studio, kafka, start):
    first, second, imports, refused = fresh("spam"), fresh("spam"), [], []

    def as_the_hosted_edition(path, forward):
        if path.endswith("/import"):
            # The first refusals outlast the tries within a call, however slow the machine is.
            if len(refused) < 5 or (imports and time.monotonic() < imports[-1] + 1):
                refused.append(path)
                return 429, b"Too Many Requests"
            imports.append(time.monotonic())
        return forward()

    events = list(map(str, range(45)))
    ask(kafka, *(request(model, at) for model in (first, second) for at in events))
    with proxy(studio, as_the_hosted_edition) as url, start({"spam-*": BINARY}, url=url) as running:
        for model in (first, second):
            wait_for_tasks(studio, running, model, *events)
        assert "limits the rate of calls" in running.log
        assert "Waiting up to" not in running.log
    assert len(imports) == 2
    assert refused[4] != refused[3]  # the other model goes first in the next round


def test_a_requeued_skip_waits_for_a_colleague_until_the_deadline(studio, kafka, start):
    settings = {"title": "Shared queue", "label_config": example("xml")}
    project, labels = studio.call("POST", "/api/projects/", json=settings), Labels(kafka)
    assert project["skip_queue"] == "REQUEUE_FOR_OTHERS"
    photo, events = {"photo": "/a.png"}, ["taken", "withdrawn", "later"]
    ages = {"taken": 0, "withdrawn": -1000, "later": 0}
    ask(
        kafka,
        *(
            request("pets", at, photo, requested_at=from_now(ages[at]), segment="de")
            for at in events
        ),
    )
    with start({"pets": PETS}, projects={"pets": project["id"]}) as running:
        found = running.wait_until(lambda: studio.tasks(project), "the tasks")
        tasks = {task["data"]["event_id"]: task for task in found}
        assert tasks["taken"]["data"]["segment"] == "de"
        studio.skip(tasks["taken"])
        studio.skip(tasks["withdrawn"])
        studio.annotate(tasks["later"], choices=["cat"])
        assert labels.wait_for(running, 1) == {"later": "cat"}
        studio.annotate(tasks["taken"], choices=["dog"])
        assert labels.wait_for(running, 2) == {"later": "cat", "taken": "dog"}

        withdraw(kafka, "pets", from_now(-900))
        running.wait_until(lambda: len(studio.tasks(project)) == 2, "the deletion")
        assert tasks["withdrawn"] not in studio.tasks(project)
        assert running.log.count("will look open") == 1

    nobody = request("pets", "nobody", photo, due_in=-1)
    data = tasks["taken"]["data"] | {name: nobody[name] for name in ("event_id", "deadline")}
    studio.call("POST", f"/api/projects/{project['id']}/import", json=[{"data": data}])
    studio.skip(max(studio.tasks(project), key=lambda task: task["id"]))
    ask(kafka, nobody)
    with start({"pets": PETS}, projects={"pets": project["id"]}) as running:
        assert labels.wait_for(running, 3) == {"later": "cat", "taken": "dog", "nobody": None}


def test_a_failed_background_import_is_reported(studio, kafka, start):
    def as_a_paid_edition(path, forward):
        if path.endswith("/import"):
            return 201, b'{"import": 7}'
        if path.endswith("/imports/7/"):
            return 200, b'{"status": "failed", "error": "over quota"}'
        return forward()

    model = fresh("spam")
    ask(kafka, request(model, "a"))
    with proxy(studio, as_a_paid_edition) as url, start({model: BINARY}, url=url) as running:
        running.wait_until(lambda: "Import 7 failed" in running.log, "the warning")
        assert "over quota" in running.log


def test_worthless_tasks_are_withdrawn_and_unclear_answers_wait(studio, kafka, start):
    model, labels = fresh("spam"), Labels(kafka)
    events = ["twin", "elsewhere", "drafted", "disputed"]
    ask(kafka, *(request(model, at) for at in events))
    with start({model: BINARY}) as running:
        tasks = wait_for_tasks(studio, running, model, *events)
    studio.annotate(tasks["disputed"], choices=["Yes"])
    mistake = studio.annotate(tasks["disputed"], choices=["No"])
    draft = {"from_name": "label", "to_name": "text", "type": "choices", "value": {"choices": []}}
    studio.call("POST", f"/api/tasks/{tasks['drafted']['id']}/drafts", json={"result": [draft]})
    twin = tasks["twin"]["data"]
    strays = [
        twin,
        twin | {"event_id": "overdue", "deadline": request(model, 0, due_in=-1)["deadline"]},
        {"text": "Not ours", "question": "Why?", "event_id": "foreign"},
    ]
    path = f"/api/projects/{studio.projects(model)[0]['id']}/import"
    studio.call("POST", path, json=[{"data": data} for data in strays])
    answered = [{"model": model, "event_id": at, "label": 0} for at in ("elsewhere", "drafted")]
    kafka.send(kafka.topics["labels"], answered)

    with start({model: BINARY}) as running:
        left = wait_for_tasks(studio, running, model, "twin", "drafted", "disputed", "foreign")
        assert left["twin"]["id"] == tasks["twin"]["id"]
        running.wait_for_log("its annotations disagree")
        assert "disputed" not in labels.by_event()
        studio.call("DELETE", f"/api/annotations/{mistake['id']}/")
        assert labels.wait_for(running, 3)["disputed"] == 1


def test_a_project_of_ones_own_is_used_if_its_form_fits(studio, kafka, start):
    settings = {"title": "Photos", "label_config": example("xml")}
    project = studio.call("POST", "/api/projects/", json=settings)
    own = {"projects": {"pets": project["id"]}}
    with start({"pets": PETS | {"classes": ["cat", "dog", "fish", "bird"]}}, **own) as running:
        assert running.process.wait(90) == 2
        assert "it does not offer 'bird'" in running.log

    ask(kafka, request("pets", "bare", "no photo"), request("pets", "a", {"photo": "/a.png"}))
    with start({"pets": PETS}, **own) as running:
        (task,) = running.wait_until(lambda: studio.tasks(project), "the task")
        studio.annotate(task, choices=["fish"])
        assert Labels(kafka).wait_for(running, 1) == {"a": "fish"}
        assert "There is no task for event 'bare'" in running.log


@pytest.mark.parametrize("token", ["0123456789abcdef", "eyJhbGci.eyJzdWIi.c2lnbmF0dXJl"])
def test_a_wrong_token_is_named_but_not_shown(start, token):
    with start({"spam": BINARY}, token=token) as running:
        assert running.process.wait(90) == 2
        assert "refuses label_studio.token" in running.log
        assert token not in running.log


def test_an_access_token_that_has_lapsed_is_renewed(studio):
    api = Api(LabelStudio(url=studio.url, token=studio.personal_token))
    user = api.call("GET", "/api/current-user/whoami")["id"]
    api._authorization = api._authorization[:-8]  # the server answers as it does after 5 minutes
    assert api.call("GET", "/api/current-user/whoami")["id"] == user
    api.close()


def test_the_manuals_command(studio, kafka, tmp_path, monkeypatch):
    write_example_config(tmp_path, kafka, monkeypatch, studio)
    ask(kafka, request("toxicity", "a", "You fool"))
    with bridge(tmp_path, "label-studio", *command("rcps-ops bridge label-studio")) as running:
        assert wait_for_tasks(studio, running, "toxicity", "a")["a"]["data"]["text"] == "You fool"
    assert studio.projects("fraud") == []
