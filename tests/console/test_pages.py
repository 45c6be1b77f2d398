"""The two pages in Chromium."""

import json
import re
import signal

import psutil
from playwright.sync_api import expect

from protocols.feed_sender import FeedSender
from rtdecode.record.reader import Record
from rtdecode.runs import open_run
from rtdecode.service.run.batch import decode_run
from tests.console.script import decision, result, start
from tests.support.service import Service, read_log
from tests.support.waiting import wait_until

expect.set_options(timeout=60_000)
SLOW_TR_S = 60.0  # So that nothing goes stale on a loaded machine.
MARKUP = "<img src=x onerror=alert(1)>"


def fits(page):
    return page.evaluate(
        "({scrollWidth: w, scrollHeight: h} = document.documentElement) && "
        "w <= innerWidth && h <= innerHeight"
    )


def is_whole(text):
    return text.evaluate("element => element.scrollWidth <= element.clientWidth")


def picture(page, canvas):
    return page.locator(canvas).evaluate("canvas => canvas.toDataURL()")


def test_a_sham_run_of_a_real_service_from_waiting_to_gone(trained, tmp_path, open_page):
    events = trained.live_run.with_name("run-03_events.tsv")
    donor_events = events.with_name("run-01_events.tsv")
    donor = decode_run(trained.model, trained.runs[0], tmp_path / "donor", events=donor_events)
    protocol = tmp_path / "sham.toml"
    protocol.write_text(f"[feedback]\nyoked_to = [{json.dumps(str(donor.path))}]\n")
    options = ("--console", "--console-port", 0, "--events", events, "--protocol", protocol)
    with Service(trained.model_path, tmp_path / "out", *options) as service:
        page = open_page(wait_until(lambda: re.search(r"Console: (\S+)\s", service.stderr()))[1])
        expect(page.locator("#banner")).to_contain_text("Ready for face, house, tool")
        with FeedSender(service.feed) as sender:
            for volume in list(open_run(trained.live_run).volumes())[:50]:
                sender.send(volume.data, volume.affine, tr_s=2.0)
            expect(page.locator("#slices-note")).to_have_text(
                "volume 49 · amber: the model's voxels"
            )
            expect(page.locator("#state")).to_contain_text("NO VOLUME FOR")
            expect(page.locator("#decoded output")).to_have_text("\N{EN DASH}")

            frames = []
            page.on("websocket", lambda ws: ws.on("framereceived", lambda f: frames.append(f)))
            page.reload()
            expect(page.locator("#slices-note")).to_contain_text("volume 49")
            record = tmp_path / "out/run-001"
            sent = json.loads(frames[0])
            log = read_log(record, "decision")
            faces = [d["probabilities"] and round(d["probabilities"]["face"], 5) for d in log]
            first = len(sent["run"]["columns"])
            assert [point[first] for point in sent["history"]["points"]] == faces
            assert sent["latest"] == log[-1]
            assert Record(record).withheld()
            assert not re.search(f"yoked_to|withheld|{re.escape(tmp_path.name)}", "".join(frames))
            expect(page.locator("#results li")).to_have_count(len(read_log(record, "block")))

            page.get_by_role("button", name="Pause feedback").click()
            expect(page.locator("#pause")).to_have_text("Resume feedback")
            assert service.client.status()["paused"]
            page.get_by_role("button", name="Resume feedback").click()
            expect(page.locator("#pause")).to_have_text("Pause feedback")
            assert not service.client.status()["paused"]
        expect(page.locator("#progress")).to_have_text("run-001 ended after 50 volumes")

        children = psutil.Process(service.process.pid).children()
        if hasattr(signal, "SIGSTOP"):
            service.process.send_signal(signal.SIGSTOP)
            expect(page.locator("#state")).to_contain_text("SERVICE NOT ANSWERING")
        service.kill()
        expect(page.locator("#state")).to_contain_text("SERVICE GONE")
        assert not psutil.wait_procs(children, timeout=30)[1]


def test_twelve_classes_then_no_model_fit_a_wall_and_a_laptop(console, open_page):
    page, send = open_page(console.url), console.service.send
    expect(page).not_to_have_url(re.compile("token"))
    classes = [MARKUP, "__proto__", "long " * 40, *"defghijkl"]
    chances = dict.fromkeys(classes, 0.01) | {MARKUP: 0.89}
    send(start(classes, tr_s=SLOW_TR_S), *(decision(n, chances, MARKUP) for n in range(1500)))
    send(result(10.0, MARKUP, MARKUP), result(40.0, "d", MARKUP), result(70.0, "d", "d", "trial"))
    send({"type": "alarm", "code": "stalled", "text": MARKUP, "volume": 7})
    expect(page.locator("#alarm")).to_contain_text(f"Volume 7: {MARKUP}")
    expect(page.locator("#decoded output")).to_have_text(MARKUP)
    expect(page.locator("#confidence")).to_contain_text("89%localizer 90%")
    expect(page.locator("#results .wrong")).to_contain_text(f"d → {MARKUP}")
    assert page.locator("img").count() == 0
    assert fits(page)
    page.set_viewport_size({"width": 1366, "height": 650})
    assert fits(page)
    page.get_by_role("button", name="Acknowledge").click()
    page.reload()
    expect(page.locator("#alarms li")).to_have_count(1)
    expect(page.locator("#alarm")).to_be_hidden()

    send(decision(1500, status="uncertain", reason="no class stands out of rest"))
    page.set_viewport_size({"width": 1366, "height": 768})
    expect(page.locator("#decoded output")).to_have_text("None of these")
    wait_until(lambda: is_whole(page.locator("#decoded output")))

    study = {"participant": "p", "visit": "v", "run": "r", "role": "other", "attempt": 1}
    begun = start([], tr_s=SLOW_TR_S, localizer_confidence=None, study=study | {"blind": True})
    send(begun, decision(0), decision(1, fd=0.8))
    expect(page.locator("#state")).to_contain_text("Collecting")
    expect(page.locator("#movement.warn output")).to_have_text("0.80")
    expect(page.locator("#results li")).to_have_count(0)
    send(result(10.0, "face", None))
    expect(page.locator("#results li")).to_have_text("·block 0:10face")

    # After a restart, the record of the run that goes on is among the earlier ones.
    runs = [{"name": "r", "role": "feedback"}, {"name": "extra"}]
    visit = study | {"runs": runs, "next": "r", "open": "r", "attempt": 2, "records": [study] * 2}
    visit |= {"cues": "closed", "training": {"state": "idle"}}
    page.evaluate(
        "async state => (await import('/static/visit.js')).showVisit(state)",
        {"visit": visit, "service": {"state": "running"}},
    )
    assert page.text_content("#visit-next") == "Now: r (feedback, attempt 2)"


def test_a_reload_draws_what_following_the_run_drew(console, open_page):
    page, send, pictures = open_page(console.url), console.service.send, []
    send(start(tr_s=SLOW_TR_S))
    for first in (0, 10, 20):
        for n in range(first, first + 10):
            send(decision(n, {"a": n / 30, "b": 1 - n / 30}, time=n * SLOW_TR_S))
        expect(page.locator("#progress")).to_contain_text(f" {first + 10} volumes")
        pictures.append(picture(page, "#lanes"))
    page.reload()
    expect(page.locator("#progress")).to_contain_text(" 30 volumes")
    assert pictures.index(picture(page, "#lanes")) == 2


def test_the_participant_sees_only_a_current_value(console, open_page):
    page, send = open_page(console.url.replace("/?", "/participant?")), console.service.send
    gauge = page.locator("#gauge")
    send(start(tr_s=SLOW_TR_S), decision(0, value=0.75))
    expect(gauge).to_have_attribute("aria-valuenow", "0.75")
    filled = page.locator("#fill").bounding_box()["height"] / gauge.evaluate("g => g.clientHeight")
    assert abs(filled - 0.75) < 0.01
    send(decision(1, value=0.5, late=True))
    expect(gauge).to_be_hidden()
    send(decision(2, value=0.25))
    expect(gauge).to_have_attribute("aria-valuenow", "0.25")
    send({"type": "run_end", "reason": "ended"})
    expect(gauge).to_be_hidden()


def test_the_display_blanks_by_itself_and_drops_what_was_held_up(console, open_page):
    page, streams = open_page("about:blank"), []
    page.clock.install(time=0)
    page.clock.pause_at(1)
    page.route_web_socket("**/live/participant", lambda stream: streams.append(stream))
    page.goto(console.url.replace("/?", "/participant?"))
    gauge = page.locator("#gauge")
    wait_until(lambda: gauge.is_hidden() and streams)
    streams[0].send(json.dumps({"value": 0.5, "lasts_s": 2, "sent_s": 100}))
    expect(gauge).to_be_visible()
    page.clock.run_for(3000)
    assert gauge.is_hidden()
    streams[0].send(json.dumps({"value": 0.6, "lasts_s": 2, "sent_s": 100.5}))
    streams[0].send(json.dumps({"value": None, "lasts_s": 0, "sent_s": 103}))
    streams[0].close()
    expect(page.locator("#lost")).to_be_visible()
    assert gauge.evaluate("g => g.style.getPropertyValue('--value')") == "0.5"


def test_every_block_keeps_a_label_on_a_laptop(console, open_page):
    page = open_page(console.url)
    page.set_viewport_size({"width": 1366, "height": 650})
    page.evaluate("""() => {
        const { prototype } = CanvasRenderingContext2D, draw = prototype.fillText;
        prototype.fillText = function (text, x, y) {
            if (text === "Blocks") window.drawn = [];
            else if (this.canvas.id === "lanes") window.drawn?.push(text);
            draw.call(this, text, x, y);
        };
    }""")
    for n, (classes, short) in enumerate(
        [(["face", "house", "tool"], "fht"), (["finger-a", "finger-b", "finger-c"], "123")]
    ):
        events = [{"onset": 20.0 * i, "duration": 6.0, "label": classes[i % 3]} for i in range(30)]
        chances = dict(zip(classes, (0.6, 0.3, 0.1), strict=True))
        begun = start(classes, tr_s=SLOW_TR_S, events=events)
        console.service.send(begun, *(decision(v, chances) for v in range(n + 2)))
        expect(page.locator("#progress")).to_contain_text(f" {n + 2} ")
        page.wait_for_function(
            "name => window.drawn?.includes(name)", arg=["face", "1 finger-a"][n]
        )
        assert "".join(text[0] for text in page.evaluate("drawn")[:30]) == short * 10

    labels = ["10deg", "130deg", "70deg"]
    events = [{"onset": 9.0 * i, "duration": 6.0, "label": labels[i % 3]} for i in range(60)]
    console.service.send(start([], tr_s=SLOW_TR_S, events=events), decision(0))
    page.wait_for_function("() => window.drawn?.includes('A: 10deg   B: 130deg   C: 70deg')")
    assert "".join(page.evaluate("drawn")[:60]) == "ABC" * 20
