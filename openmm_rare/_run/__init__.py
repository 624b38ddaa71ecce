"""From a run file to a study, and the one loop that schedules, commits, resumes and stops."""
