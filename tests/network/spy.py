"""A world that notes its calls."""

from dstorm.network.transport.world import World


class Spy(World):
    def __init__(self, world):
        self.world, self.rank, self.size = world, world.rank, world.size
        self.calls, self.sent = [], 0
        for name in ("all_gather", "gather", "broadcast", "sum"):
            setattr(self, name, self._noted(name))

    def _noted(self, name):
        def call(value):
            self.calls.append([name])
            return getattr(self.world, name)(value)

        return call

    def prepare_transfer(self, sends, receives):
        transfer = self.world.prepare_transfer(sends, receives)

        def noted():
            for name, messages in ("send", sends), ("receive", receives):
                self.calls += [[name, rank, tensor.numel()] for rank, tensor in messages]
            self.sent += sum(tensor.nbytes for _, tensor in sends)
            transfer()

        return noted
