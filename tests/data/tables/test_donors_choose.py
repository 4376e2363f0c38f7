import csv
import shutil
from pathlib import Path

import numpy as np

import heta_pyg
from heta_pyg.data.tables import read_tables
from tests.data.reading import task_of

GRAPH = Path(__file__).parents[3] / "scripts" / "donors_choose" / "graph.yaml"
FLAGS = [
    *(f"school_{name}" for name in ("charter", "magnet", "year_round", "nlns", "kipp", "charter_ready_promise")),
    *("teacher_teach_for_america", "teacher_ny_teaching_fellow"),
    *("eligible_double_your_impact_match", "eligible_almost_home_match"),
]
PROJECTS, LABELLED, VENDORS = 400, 360, 6


def project(number, generator):
    school = int(generator.integers(30))
    return {
        "projectid": f"{number:032x}",
        "teacher_acctid": f"{generator.integers(80):032x}",
        "schoolid": f"{school:032x}",
        "school_latitude": 30 + school / 7,
        "school_longitude": -90 - school / 3,
        "school_state": ["IL", "LA", "La"][school % 3],
        "school_metro": ["urban", "rural", ""][school % 3],
        "school_district": f"District {school % 5}, North" if school else "",
        "teacher_prefix": generator.choice(["Mr.", "Mrs.", "Ms.", ""]),
        "primary_focus_subject": generator.choice(["Literacy", "Health & Wellness"]),
        "secondary_focus_subject": generator.choice(["Music", ""]),
        "resource_type": generator.choice(["Books", "Supplies"]),
        "poverty_level": generator.choice(["high poverty", "low poverty"]),
        "grade_level": generator.choice(["Grades PreK-2", "Grades 3-5"]),
        "fulfillment_labor_materials": generator.choice(["30.00", "35.00", ""]),
        "total_price_excluding_optional_support": round(generator.uniform(100, 900), 2),
        "students_reached": generator.choice(["25", "110", ""]),
        "date_posted": f"{2013 + (number >= LABELLED)}-{number % 12 + 1:02}-{number % 28 + 1:02}",
    } | {flag: generator.choice(["t", "f"]) for flag in FLAGS}


def test_tables_of_that_shape_train(tmp_path):
    generator = np.random.default_rng(0)
    projects = [project(number, generator) for number in range(PROJECTS)]
    vendors = generator.integers(VENDORS, size=PROJECTS)
    bought = [(row["projectid"], vendor) for row, vendor in zip(projects, vendors, strict=True)]
    tables = {
        "projects.csv": projects,
        # Only the vendor tells the label, so the model must use the edges.
        "outcomes.csv": [{"projectid": id, "is_exciting": "ft"[int(v < 3)]} for id, v in bought[:LABELLED][::-1]],
        "resources.csv": [{"projectid": id, "vendorid": v, "item_name": '12" ruler,\nred'} for id, v in bought],
    }
    for name, rows in tables.items():
        with (tmp_path / name).open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
    dataset = read_tables(shutil.copy(GRAPH, tmp_path))
    assert list(dataset.graph.schema.nodes) == ["project", "teacher", "school", "district", "vendor"]
    assert task_of(dataset).values.tolist() == (vendors[:LABELLED] < 3).tolist() + [-1] * (PROJECTS - LABELLED)
    assert heta_pyg.train(dataset, tmp_path / "run", epochs=20, quiet=True)["test_accuracy"] > 0.9
