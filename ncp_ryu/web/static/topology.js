// All that the page has seen of the network. The controller lists only what works, so a part that
// it no longer lists has failed.

const natural = new Intl.Collator("en", { numeric: true }).compare;
const end = (name, port) => `${name}:${port}`;

export class Topology {
  switches = new Map();
  hosts = new Map();
  /** A link has two `ends`, each with its `name` and `port`, and the working direction `out` of it. */
  links = new Map();
  endpoints = [];
  addresses = {};

  update(network) {
    for (const part of this.parts()) part.failed = true;
    for (const { name, dpid, label } of network.switches) this.switches.set(name, { name, dpid, label });
    for (const host of network.hosts) this.hosts.set(host.name, { ...host });
    const leaving = new Map(network.links.map((link) => [end(link.source, link.source_port), link]));
    for (const [key, { ends }] of this.links) {
      if (ends.some(({ name, port }) => leaving.has(end(name, port)))) this.links.delete(key);
    }
    for (const link of network.links) {
      const ends = [[link.source, link.source_port], [link.target, link.target_port]]
        .sort((a, b) => natural(a[0], b[0]) || a[1] - b[1])
        .map(([name, port]) => ({ name, port, out: leaving.get(end(name, port)) }));
      const key = ends.map(({ name, port }) => end(name, port)).join(" ");
      this.links.set(key, { key, ends });
    }
    this.endpoints = network.endpoints;
    this.addresses = network.names;
  }

  parts() {
    return [this.switches, this.hosts, this.links].flatMap((kind) => [...kind.values()]);
  }

  forgetFailed() {
    for (const kind of [this.switches, this.hosts, this.links]) {
      for (const [key, part] of kind) if (part.failed) kind.delete(key);
    }
  }

  names() {
    return [...this.switches.keys()].sort(natural);
  }

  /** The links of each pair of switches, in an order that does not depend on when they came. */
  bundles() {
    const bundles = new Map();
    for (const key of [...this.links.keys()].sort(natural)) {
      const link = this.links.get(key);
      const [one, other] = link.ends.map(({ name }) => name);
      if (one === other || !this.switches.has(one) || !this.switches.has(other)) continue;
      const pair = `${one} ${other}`;
      bundles.set(pair, [...(bundles.get(pair) ?? []), link]);
    }
    return bundles;
  }

  /** An endpoint's name, if the controller has one for it. */
  title(address) {
    return Object.keys(this.addresses).find((name) => this.addresses[name] === address) ?? address;
  }

  /** One endpoint for each MAC on a switch, a named one if there is one. */
  machinesAt(name) {
    const here = this.endpoints.filter((endpoint) => endpoint.switch === name);
    here.sort((a, b) => Boolean(a.name) - Boolean(b.name));
    return [...new Map(here.map((endpoint) => [endpoint.mac, endpoint])).values()];
  }

  hostsAt(name) {
    return [...this.hosts.values()].filter((host) => host.switch === name);
  }
}
