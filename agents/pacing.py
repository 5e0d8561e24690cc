"""When to broadcast and report. A timer starts short after news, and backs off without any."""

from dataclasses import dataclass


@dataclass
class Timer:
    shortest_s: float
    # Each wait is this share of the time since the last news.
    backoff: float
    news_s: float = 0.0
    due_s: float = 0.0

    def fired(self, now_s: float, longest_s: float, news: bool = False) -> None:
        if news:
            self.news_s = now_s
        wait_s = max(self.shortest_s, self.backoff * (now_s - self.news_s))
        self.due_s = now_s + min(wait_s, longest_s)
