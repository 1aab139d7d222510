"""MINI as plainly as NetworkX allows: a filtered view of the graph and a search for each leg.

It shares no logic with the product. The tests hold the real MINI against it, and the benchmark
times them side by side.
"""

from collections import Counter

import networkx as nx


class Refused(Exception):
    pass


class PlainMini:
    def __init__(self, network):
        """Copy an empty network. From here on this class keeps its own books."""
        self.graph = nx.MultiDiGraph()
        self.graph.add_nodes_from(network.outgoing)
        for links in network.outgoing.values():
            for link in links:
                self.graph.add_edge(link.source, link.target, link.id, delay=link.delay)
        self.reverse = {link.id: link.reverse.id for link in network.links.values()}
        self.sites = {name: host.site for name, host in network.hosts.items()}
        self.types = {name: host.types for name, host in network.hosts.items()}
        self.left = {link.id: link.bandwidth for link in network.links.values()}
        self.left.update({name: host.capacity for name, host in network.hosts.items()})

    def place(self, demand):
        """Returns (hosts, legs, taken) with `taken` reserved, or raises Refused."""
        taken = Counter()
        try:
            hosts, legs = self._place(demand, taken)
        except Refused:
            self.release(taken)
            raise
        return tuple(hosts), tuple(legs), taken

    def release(self, taken):
        for resource, amount in taken.items():
            self.left[resource] += amount

    def _place(self, demand, taken):
        hosts, legs, delay = [], [], 0

        def take(resource, amount):
            self.left[resource] -= amount
            taken[resource] += amount

        def usable(link, need):
            if link is None:
                return True
            if demand.symmetric and self.left[self.reverse[link]] < need:
                return False
            return self.left[link] >= need

        def search(start, need):
            """A shortest path to each switch. Links are in name order, so it is the first."""
            if start is None:
                return dict.fromkeys(self.graph, ())
            if not usable(start.uplink, need):
                return {}
            view = nx.subgraph_view(self.graph, filter_edge=lambda a, b, key: usable(key, need))
            return nx.single_source_shortest_path(view, start.switch)

        def fits(host, function):
            known = self.types[host] is None or function.type in self.types[host]
            return known and self.left[host] >= function.cpu

        def route(start, end, need, paths):
            nonlocal delay
            if start is None or end is None:
                return ()
            downlink = self.reverse.get(end.uplink)
            if end.switch not in paths or not usable(downlink, need):
                raise Refused
            path, links = paths[end.switch], []
            for a, b in zip(path, path[1:]):
                slowness, link = min(
                    (data["delay"], key)
                    for key, data in self.graph[a][b].items()
                    if usable(key, need)
                )
                links.append(link)
                delay += slowness
            for link in filter(None, [start.uplink, *links, downlink]):
                take(link, need)
                if demand.symmetric:
                    take(self.reverse[link], need)
            return tuple(links)

        here = demand.source
        for function, need in zip(demand.functions, demand.bandwidths):
            if hosts and fits(hosts[-1], function):
                host, leg = hosts[-1], ()
            else:
                paths = search(here, need)
                choices = [
                    (self.left[name], len(paths[site.switch]), name)
                    for name, site in self.sites.items()
                    if site.switch in paths
                    and fits(name, function)
                    and (here is None or usable(self.reverse.get(site.uplink), need))
                ]
                if not choices:
                    raise Refused
                if hosts:
                    nearest = min(ring for _, ring, _ in choices)
                    choices = [choice for choice in choices if choice[1] == nearest]
                host = min(choices)[2]
                leg = route(here, self.sites[host], need, paths)
            take(host, function.cpu)
            hosts.append(host)
            legs.append(leg)
            here = self.sites[host]
        need = demand.bandwidths[-1]
        legs.append(route(here, demand.destination, need, search(here, need)))
        if demand.max_delay is not None and delay > demand.max_delay:
            raise Refused
        return hosts, legs
