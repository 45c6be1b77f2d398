import html
import json
import re
import shutil

import pytest

from offline.reports import run_plots
from offline.reports.run import write_run_report
from protocols.errors import InputError
from protocols.settings import Protocol
from protocols.settings.protocol_file import override
from protocols.text.showing import ranges
from rtdecode import open_run
from rtdecode.service.run.batch import decode_run
from tests.service.rig import Rig
from tests.support.browser import chromium
from tests.support.command import refuse, succeed
from tests.support.service import read_log


def text_of(tmp_path, record, **options):
    write_run_report(tmp_path / "page.html", record, **options)
    return re.sub(r"base64,[^\"]+", "", (tmp_path / "page.html").read_text(encoding="utf-8"))


def verdict_of(text):
    level, words = re.search(r'class="verdict (\w+)"[^>]*>(.*?)</p>', text, re.DOTALL).groups()
    return level, html.unescape(words)


def blocks_right(record):
    blocks = [b for b in read_log(record, "block") if b["target"] in ("face", "house", "tool")]
    return f"{sum(b['label'] == b['target'] for b in blocks)} of {len(blocks)}"


def test_the_page_stands_alone_and_tells_of_the_run(records, tmp_path):
    path, requests = tmp_path / "page.html", []
    succeed("report", records.live, "--out", path)
    with chromium() as browser:
        page = browser.new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        text = page.text_content("body")
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 8
        assert page.locator("script").count() == 0
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert f"2 of {len(records.volumes)} volumes went missing." in text
    assert f"Blocks right{blocks_right(records.live)}" in text
    assert "30-31" in text
    assert records.odd_label in text
    assert "Jane" not in text


def test_sham_is_told_only_on_request(records, tmp_path):
    assert not re.search("sham|yoke|donor", text_of(tmp_path, records.sham), re.IGNORECASE)
    text = text_of(tmp_path, records.sham, unblind=True)
    assert "sham run: the results and feedback are the donor's" in verdict_of(text)[1]
    told = text.split(">Unblinded<")[1]
    assert f"Blocks right</td><td>{blocks_right(records.live)}" in told


def test_a_decoded_run_has_no_images_or_latency(records, tmp_path):
    text = text_of(tmp_path, records.decoded, unblind=True)
    assert 'class="verdict good"' in text
    assert "sham" not in verdict_of(text)[1]
    assert "not a sham run" in text.split(">Unblinded<")[1]
    assert "How it ended</td><td>The scan ended" in text
    assert "Temporal SNR" not in text
    assert "Latency" not in text


@pytest.mark.parametrize(("duration_s", "verdict"), [(8, "good"), (60, "doubtful")])
def test_a_final_stall_counts_only_if_blocks_were_left(duration_s, verdict, trained, tmp_path):
    table = tmp_path / "events.tsv"
    table.write_text(f"onset\tduration\ttrial_type\n2\t{duration_s}\tface\n10\t90\trest\n")
    with Rig(tmp_path / "out", None, events=table) as rig:
        rig.give(list(open_run(trained.live_run).volumes())[:6])
        rig.session.alarm("stalled", "No volume has come.")
        rig.session.end("operator")
    text = text_of(tmp_path, tmp_path / "out" / "run-001")
    assert f'class="verdict {verdict}"' in text
    assert "No volume has come." in text
    early = "The run stopped at 12 s, before its task's end at 62 s."
    assert (early in verdict_of(text)[1]) == (verdict == "doubtful")


def test_the_verdict_names_a_block_out_of_reach_and_a_run_that_does_not_count(
    trained, tmp_path, monkeypatch
):
    table, boxed = tmp_path / "events.tsv", []
    table.write_text("onset\tduration\ttrial_type\n0\t10\trest\n10\t28\tface\n38\t2\thouse\n")
    with Rig(tmp_path / "out", trained.model, events=table) as rig:
        rig.give(list(open_run(trained.live_run).volumes())[:20])
        rig.session.end("operator")
    # Drawing is what takes the time.
    monkeypatch.setattr("offline.reports.page._png", lambda _: "")
    monkeypatch.setattr(run_plots, "plot_feedback", lambda _, results: boxed.extend(results))
    record = tmp_path / "out" / "run-001"
    level, words = verdict_of(text_of(tmp_path, record))
    assert level == "doubtful"
    assert "The block at 38 s got no result: the scan stopped before the decisions' delay" in words
    assert [result["target"] for result in boxed] == ["face", "house"]

    manifest = json.loads((record / "record.json").read_text())
    place = {"plan": "a", "participant": "p", "visit": "v", "visit_number": 1, "run": "r"}
    manifest["study"] = place | {"run_number": 1, "role": "feedback", "needed_s": 90}
    (record / "record.json").write_text(json.dumps(manifest))
    level, words = verdict_of(text_of(tmp_path, record))
    assert level == "bad"
    assert "incomplete, and does not count in the study. The run stopped at 40 s" in words


def test_block_feedback_is_listed_block_by_block(trained, tmp_path):
    protocol = override(Protocol(), feedback={"timing": "block", "scale": [1, 0]})
    record = decode_run(trained.model, trained.live_run, tmp_path / "d", protocol).path
    table = text_of(tmp_path, record).split("Value shown")[1].split("</table>")[0]
    scores = [block["feedback"] for block in read_log(record, "block")]
    expected = [f"{score[key]:.2f}" for score in scores for key in ("signal", "value")]
    assert re.findall(r">(\d\.\d\d)<", table) == expected


def test_a_run_with_no_model_that_was_cut_off(records, tmp_path):
    log = shutil.copytree(records.collected, tmp_path / "run") / "decisions.jsonl"
    log.write_bytes(log.read_bytes()[:-20])
    text = text_of(tmp_path, log.parent)
    assert "No model was loaded" in text
    assert "has no end" in text
    assert "Temporal SNR" in text
    log.write_text('{"type": "decision"}\n')
    with pytest.raises(InputError, match="damaged"):
        text_of(tmp_path, log.parent)


def test_only_a_page_can_be_overwritten(records):
    assert "ends in .html" in refuse("report", records.live, "--out", records.live / "record.json")


def test_ranges():
    assert ranges([0, 3, 7, 8, 9]) == "0, 3, 7-9"
