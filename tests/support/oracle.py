"""Slow, obvious answers that share no code with the scheduler."""


def most_on_time(windows, machines=1, now=0, closed=()):
    """The size of a maximum bipartite matching of (release, deadline) pairs to open slots."""
    holders = {}

    def seat(job, seen):
        release, deadline = windows[job]
        for slot in range(max(release, now), deadline):
            for place in [] if slot in closed else [(slot, each) for each in range(machines)]:
                if place not in seen:
                    seen.add(place)
                    if place not in holders or seat(holders[place], seen):
                        holders[place] = job
                        return True
        return False

    return sum(seat(job, set()) for job in range(len(windows)))


def inside(window, witness, now=0):
    return max(window[0], now) >= witness.start and window[1] <= witness.end


def recount(witness, windows, machines=1, now=0, closed=(), margin=0):
    open_slots = sum(slot not in closed for slot in range(witness.start, witness.end))
    assert now <= witness.start <= witness.end
    assert witness.capacity == (open_slots - margin) * machines
    assert witness.jobs == sum(inside(window, witness, now) for window in windows)
    assert witness.jobs > witness.capacity
