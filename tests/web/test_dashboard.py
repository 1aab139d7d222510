"""The dashboard in headless Chromium, against a real lab, and the relay that `ncp lab` gives it."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from itertools import combinations
from math import dist

import pytest
from click.testing import CliRunner

from ncp_ryu import layouts
from ncp_ryu.cli import main
from ncp_ryu.lab import faults
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.topologies.networks import Link
from tests.web.conftest import JSON, fetch

pytestmark = pytest.mark.lab

URL = "http://127.0.0.1:8680/"
MARKUP = "<img src=x onerror=alert(1)>"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1400,1000"
)
WEB = {
    "name": "web",
    "source": "10.0.0.1",
    "destination": "10.0.0.3",
    "bandwidth": 10,
    "functions": [{"type": "firewall", "cpu": 6}, {"type": "monitor", "cpu": 4}],
}


class Page:
    def __init__(self, driver):
        self.driver = driver
        self.run = driver.execute_script
        self.expected = []  # patterns of the console errors that the test causes

    def open(self, url):
        self.url = url
        self.driver.get(url)

    def all(self, selector, attribute=None):
        """The text, or an attribute, of each visible element."""
        return self.run(
            """const [selector, name] = arguments;
            return [...document.querySelectorAll(selector)].filter((e) => e.checkVisibility())
              .map((e) => (name ? e.getAttribute(name) : e.textContent))""",
            selector,
            attribute,
        )

    def shows(self, selector, pattern):
        def found():
            return re.search(pattern, " ".join(self.all(selector)))

        return wait_for(found, f"{pattern} in {selector}", 20)

    def counts(self, selector, count):
        wait_for(lambda: len(self.all(selector)) == count, f"{count} of {selector}", 20)

    def press(self, selector, keys="\n"):
        """The tests work the page by keyboard alone."""
        wait_for(lambda: self.all(selector), selector, 20)
        self.driver.find_element("css selector", selector).send_keys(keys)

    def type(self, name, text, within="#form"):
        self.driver.find_element("css selector", f'{within} [name="{name}"]').clear()
        self.press(f'{within} [name="{name}"]', text)

    def begin_chain(self):
        self.press("#new")
        for name in ("name", "source", "destination"):
            self.type(name, WEB[name])

    def places(self):
        return self.all(".switch", "transform") + self.all("#scene", "transform")


def hops(chain):
    return [f"{a} {b}" for leg in chain["legs"] for a, b in zip(leg["path"], leg["path"][1:])]


@pytest.fixture(scope="class")
def chromium():
    def lacking(reason):
        (pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip)(reason)

    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (browser and driver):
        lacking("chromium and chromedriver are not both on PATH; run scripts/setup --tests")
    try:
        from selenium import webdriver
    except ImportError:
        lacking("selenium is not installed; run scripts/setup --tests")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in FLAGS.split() + (["--no-sandbox"] if os.geteuid() == 0 else []):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    return lambda: webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="class")
def lab(chromium):
    ring = layouts.load("ring,4")
    with Lab(ring._replace(links=(*ring.links, Link("s1", "s2", 100, 1)))) as lab:
        yield lab


@pytest.fixture(scope="class")
def driver(chromium, lab):
    with chromium() as driver:
        yield driver


@pytest.fixture
def client(lab):
    with lab.client() as client:
        yield client
        for chain in client.chains():
            client.delete(chain["name"])


@pytest.fixture
def page(driver, client):
    """Every test also shows that the page logs no error and asks no other origin for anything."""
    page = Page(driver)
    page.open(URL)
    page.shows("#status", "Live")
    yield page
    driver.get("about:blank")
    logged = [entry["message"] for entry in driver.get_log("browser")]
    events = [json.loads(entry["message"])["message"] for entry in driver.get_log("performance")]
    assert [line for line in logged if not any(re.search(p, line) for p in page.expected)] == []
    asked = {
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
        and event["params"]["documentURL"].startswith("http")
    }
    assert f"{URL}v1/network" in asked
    assert [url for url in asked if not url.startswith((URL, page.url, "data:"))] == []


class TestInChromium:
    def test_it_draws_the_network_the_same_each_time(self, page):
        assert page.all(".switch") == ["s1", "s2", "s3", "s4"]
        assert len(page.all(".link")) == 5
        assert len(set(page.all('.link[data-key^="s1:"][data-key*=" s2:"] .wire', "d"))) == 2
        page.press('.switch[data-key="s2"]', " ")
        page.shows("#inspector", r"Host e2: 0 of 8 cpu used.*→ s1:\d: 0 b/s of 100 Mb/s reserved")
        before = page.places()
        page.press("#map", "+")
        assert page.places() != before
        page.press("#map", "0")
        assert page.places() == before
        page.open(URL)
        page.shows("#status", "Live")
        assert page.places() == before

    def test_fifty_switches_keep_apart(self, page):
        grid = [[i, i + 1] for i in range(50) if i % 10 < 9] + [[i, i + 10] for i in range(40)]
        tree = [[i, (i - 1) // 3] for i in range(1, 50)]
        for edges in (grid, tree, grid[:20], []):
            points = page.run(
                "return import('/static/layout.js').then((m) => m.layout(50, arguments[0]))", edges
            )
            pairs = combinations([(point["x"], point["y"]) for point in points], 2)
            assert min(dist(*pair) for pair in pairs) > 0.5  # a switch is 0.45 wide

    def test_a_selected_chain_shows_its_path_traffic_and_trace(self, page, lab, client):
        chain = client.create(WEB)
        page.press('#chains [data-key="web"]')
        assert page.all(".hop", "data-hop") == hops(chain)
        assert page.all("#steps b") == ["10.0.0.1", "firewall", "monitor", "10.0.0.3"]
        assert sorted(page.all("text.function")) == ["1 firewall", "2 monitor"]
        page.shows("#facts", f"active.*{chain['delay']} ms")
        page.counts(".switch .load", 2)
        assert page.all(".switch .load", "stroke-dasharray").count("270 360") == 1  # 6 of 8
        assert page.all(".link .load")
        with Stream(lab, "h1", "h3"):
            page.shows("#traffic", r"[1-9][\d.]* [kM]b/s")
        page.press("#trace")
        page.shows("#outcome", "crossed the chain.*s1.*firewall on e.*monitor on e.*s3")

    def test_plan_create_and_delete(self, page, client):
        page.begin_chain()
        page.press("#add")
        page.press("#functions li:last-child select", "dpi")
        page.type("params", '{"patterns": ["attack"]}', "#functions li:last-child")
        page.press("#form summary")
        page.type("match.protocol", "tcp")
        page.type("match.destination_port", "443")
        page.press("#plan")
        page.shows("#answer", "It fits")
        planned = page.all(".planned .hop", "data-hop")
        assert client.chains() == []
        page.press("#create")
        page.shows("#facts", "active.*protocol tcp, destination port 443")
        (chain,) = client.chains()
        assert planned == hops(chain) != []
        assert chain["request"]["functions"][1]["params"] == {"patterns": ["attack"]}
        wait_for(lambda: '"10.0.0.3"' in page.run("return endpoints.innerHTML"), "the endpoints")
        page.expected.append("web/stats.*404")  # one may be under way
        page.press("#delete")
        page.driver.switch_to.alert.accept()
        page.shows("#chains-note", "no chains")
        assert client.chains() == []
        assert page.all(".hop") == []

    def test_a_chain_is_edited_and_its_endpoints_go_by_name(self, page, client):
        wall = {"type": "firewall", "params": {"default": "drop"}}
        match = {"protocol": "udp", "destination_port": "5-9"}
        before = client.create({**WEB, "source": "h1", "match": match, "functions": [wall]})
        page.press('#chains [data-key="web"]')
        page.shows("text.end", "from h1")
        page.shows("text.endpoint", "h3")
        page.press("#edit")
        page.shows("#form-title", "Edit web")
        page.type("bandwidth", "25\n")
        page.shows("#facts", "active.*25 Mb/s")
        assert client.get("web")["request"] == {**before["request"], "bandwidth": 25}
        page.press("#new")
        page.shows("#form-title", "New chain")
        assert page.all("#create") == ["Create"]

    def test_a_drain_is_shown_before_it_is_run(self, page, client):
        before = client.create({**WEB, "movable": True})
        host = before["functions"][0]["host"]
        page.press("#moving summary")
        page.press("#repack")
        page.shows("#moves", "The plan has.*The objective goes from")
        page.press("#host", host)
        page.press("#drain")
        page.shows("#moves", f"The plan has 1 move.*{host} then takes no.*web firewall on e")
        assert client.get("web")["functions"] == before["functions"]
        page.press("#run")
        page.shows("#moves", "Done, in 1 move")
        assert host not in [function["host"] for function in client.get("web")["functions"]]
        page.shows("#host", rf"{host} \(drained\)")
        page.press("#resume")
        page.shows("#moves", f"{host} takes functions again")
        assert client.network()["drained"] == []

    def test_refusals_are_in_plain_words_and_markup_stays_text(self, page, client):
        page.expected.append("v1/chains .* status of 40[09]")
        page.begin_chain()
        page.type("cpu", "9")
        page.press("#create")
        page.shows("#answer", "No host has room.*needs 9 cpu")
        page.type("source", MARKUP)
        page.press("#create")
        page.shows("#answer", "not valid.*" + re.escape(MARKUP))
        assert page.all("aside img") == []
        page.press("#functions select", "nat")
        page.type("params", "{address")
        page.press("#create")
        page.shows("#answer", "params of function 1 are not JSON")
        assert client.chains() == []

    def test_a_cut_link_and_its_repair_appear_and_nothing_moves(self, page, lab, client):
        client.create({**WEB, "source": "10.0.0.4", "functions": [{"type": "monitor"}]})
        page.press('#chains [data-key="web"]')
        way = page.all(".hop", "data-hop")
        cut = way[-1].split()
        before = page.places()
        page.shows("#facts", "Protectedyes")
        with faults.link_down(lab, *cut):
            page.counts(".link.failed", 1)
            assert sorted(re.findall(r"s\d", *page.all(".link.failed", "data-key"))) == sorted(cut)
            page.counts(f'.hop[data-hop="{way[-1]}"]', 0)
            page.shows("#facts", "active.*Protectedno")
            assert page.all(".hop", "data-hop")[-1].endswith("s3")
            assert page.places() == before
        page.counts(".link.failed", 0)
        assert len(page.all(".link")) == 5
        assert page.places() == before

    def test_a_chain_that_is_down_says_why(self, page, lab, client):
        client.create(WEB)
        page.press('#chains [data-key="web"]')
        with faults.link_down(lab, "s2", "s3"), faults.link_down(lab, "s3", "s4"):
            page.shows("#facts", r"Why it is down\w")
            page.shows("#facts", re.escape(client.chains()[0]["reason"]))
            assert page.all(".hop") == []
            page.press("#trace")
            page.shows("#outcome", "The probe stopped")
            page.counts(".link.failed", 2)
            page.press("#forget")
            assert len(page.all(".link")) == 3
        lab.wait_until_ready()

    def test_thousands_of_chains_are_a_short_list_with_trouble_first(self, page, client):
        page.run(
            """const chains = Array.from({length: 5000}, (_, i) =>
              ({...arguments[0], name: `c${i}`, state: i === 4321 ? "down" : "active"}));
            const real = fetch;
            fetch = (url, options) =>
              url === "v1/chains" ? Response.json(chains) : real(url, options);""",
            client.plan(WEB),
        )
        page.shows("#chains-note", "first 100 of 5,000")
        assert page.all("#chains b")[:2] == ["c4321", "c0"]
        page.press("#filter", "C4999")
        assert page.all("#chains b") == ["c4999"]

    def test_a_token_an_empty_network_and_a_controller_that_ends(self, page, serve):
        page.expected += ["status of 401", "net::ERR_"]
        controller, port = serve(NCP_TOKEN="a-long-enough-secret")
        page.open(f"http://127.0.0.1:{port}/")
        page.press("#token", "wrong\n")
        page.shows("#token-note", "wrong")
        page.press("#token", "a-long-enough-secret\n")
        page.shows("#empty", "No switch")
        page.open(page.url)
        page.shows("#status", "Live")
        controller.process.kill()
        page.shows("#status", "unreachable")


def test_ncp_lab_relays_from_a_free_port_if_its_own_is_busy():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        taken = busy.getsockname()[1]
        command = [sys.executable, "-m", "ncp_ryu", "lab", "ring,3", "--http", str(taken)]
        with subprocess.Popen(command, text=True, **pipes) as process:
            line = next(line for line in process.stderr if "Dashboard" in line)
            port = int(re.search(rf"http://127.0.0.1:(\d+)/ \(port {taken} is busy\)", line)[1])
            status, chain = fetch(port, "POST", "/v1/chains", json.dumps(WEB), JSON)
            assert (status, chain["state"]) == (201, "active")
            assert fetch(port, "GET", "/v1/chains", None, {"Origin": "http://a.example"})[0] == 403
            with socket.create_connection(("127.0.0.1", port)):  # an idle one holds nothing up
                process.communicate("exit\n", timeout=30)
    assert process.returncode == 0
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))


@pytest.mark.parametrize("port", ["65536", "-1", "0.0.0.0:80"])
def test_ncp_lab_refuses_what_is_no_port(port):
    result = CliRunner().invoke(main, ["lab", "ring", "--http", port])
    assert result.exit_code == 2
    assert "a port from 0 to 65535, or off" in result.output
