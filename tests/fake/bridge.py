"""An ordinary learning switch, with no spanning tree."""

FOR_BRIDGES = bytes.fromhex("0180c20000")


class Bridge:
    def __init__(self, emit):
        self.ports, self.learned = [], {}
        self.passes = lambda frame: True
        self._emit = emit

    def add_port(self):
        self.ports.append(len(self.ports) + 1)
        return self.ports[-1]

    def receive(self, port, frame):
        self.learned[frame[6:12]] = port
        if not frame.startswith(FOR_BRIDGES) and self.passes(frame):
            known = self.learned.get(frame[:6])
            for out in [known] if known else self.ports:
                if out != port:
                    self._emit(out, frame)
