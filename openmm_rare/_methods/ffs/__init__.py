"""Forward flux sampling: direct, by branched growth, and with Rosenbluth weights."""
