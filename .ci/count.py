"""Counts results. Takes the output of tools/lint, then a Bazel event file for each test run."""

import json
import sys
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlparse
from xml.etree import ElementTree


def count_cases(report: Path) -> Counter[str]:
    counts: Counter[str] = Counter()
    for case in ElementTree.parse(report).iter("testcase"):
        marks = {child.tag for child in case}
        counts["failed" if marks & {"failure", "error"} else
               "skipped" if "skipped" in marks else "passed"] += 1
    return counts


def count_run(event_file: Path) -> Counter[str]:
    lines = event_file.read_text().splitlines() if event_file.exists() else []
    events = [json.loads(line) for line in lines]
    counts: Counter[str] = Counter()
    for event in events:
        for output in event.get("testResult", {}).get("testActionOutput", []):
            if output["name"] == "test.xml":
                counts += count_cases(Path(unquote(urlparse(output["uri"]).path)))
    # A run can fail outside any case: in the build, or in a leak check at exit.
    if not any(event.get("finished", {}).get("overallSuccess") for event in events):
        counts["failed"] = max(counts["failed"], 1)
    return counts


def main() -> None:
    verdicts = Counter(line.split(" ")[0] for line in Path(sys.argv[1]).read_text().splitlines())
    counts = Counter(passed=verdicts["ok"], failed=verdicts["FAILED"])
    for event_file in sys.argv[2:]:
        counts += count_run(Path(event_file))
    skipped = f", {counts['skipped']} skipped" if counts["skipped"] else ""
    print(f"{counts['passed']} passed, {counts['failed']} failed{skipped}")
    sys.exit(1 if counts["failed"] else 0)


if __name__ == "__main__":
    main()
