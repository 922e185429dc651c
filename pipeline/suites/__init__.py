"""The leaderboard: frozen suites of problems, the recorded rows of the built-in methods, and their ranking."""
