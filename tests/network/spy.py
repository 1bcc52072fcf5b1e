"""A communicator that notes its calls."""


class Spy:
    def __init__(self, comm):
        self.comm, self.calls, self.sent = comm, [], 0

    def __getattr__(self, name):
        def noted(*arguments, **options):
            point_to_point = name in ("Isend", "Irecv")
            self.calls.append(
                [name, arguments[1], arguments[0].shape] if point_to_point else [name]
            )
            self.sent += arguments[0].nbytes if name == "Isend" else 0
            return getattr(self.comm, name)(*arguments, **options)

        return noted
