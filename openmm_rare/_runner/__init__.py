"""The loop that schedules, commits, resumes and stops a run."""
