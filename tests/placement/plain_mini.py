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

        def both(link):
            return [link, self.reverse[link]] if demand.symmetric else [link]

        def usable(link, need):
            return link is None or all(self.left[way] >= need for way in both(link))

        def view(need):
            return nx.subgraph_view(self.graph, filter_edge=lambda a, b, key: usable(key, need))

        def fits(host, function):
            known = self.types[host] is None or function.type in self.types[host]
            return known and self.left[host] >= function.cpu

        def route(start, end, need):
            nonlocal delay
            if start is None or end is None:
                return ()
            downlink = self.reverse.get(end.uplink)
            if not usable(start.uplink, need) or not usable(downlink, need):
                raise Refused
            graph = view(need)
            try:
                path = min(nx.all_shortest_paths(graph, start.switch, end.switch))
            except nx.NetworkXNoPath:
                raise Refused from None
            links = []
            for a, b in zip(path, path[1:]):
                slowness, link = min((data["delay"], key) for key, data in graph[a][b].items())
                links.append(link)
                delay += slowness
            for link in filter(None, [start.uplink, *links, downlink]):
                for way in both(link):
                    take(way, need)
            return tuple(links)

        here = demand.source
        for function, need in zip(demand.functions, demand.bandwidths):
            if hosts and fits(hosts[-1], function):
                host, leg = hosts[-1], ()
            else:
                if here is None:
                    distance = dict.fromkeys(self.graph, 0)
                elif usable(here.uplink, need):
                    distance = nx.single_source_shortest_path_length(view(need), here.switch)
                else:
                    distance = {}
                choices = [
                    (self.left[name], distance[site.switch], name)
                    for name, site in self.sites.items()
                    if site.switch in distance
                    and fits(name, function)
                    and (here is None or usable(self.reverse.get(site.uplink), need))
                ]
                if not choices:
                    raise Refused
                if hosts:
                    nearest = min(ring for _, ring, _ in choices)
                    choices = [choice for choice in choices if choice[1] == nearest]
                host = min(choices)[2]
                leg = route(here, self.sites[host], need)
            take(host, function.cpu)
            hosts.append(host)
            legs.append(leg)
            here = self.sites[host]
        legs.append(route(here, demand.destination, demand.bandwidths[-1]))
        if demand.max_delay is not None and delay > demand.max_delay:
            raise Refused
        return hosts, legs
