# DonorsChoose, from the Kaggle contest "KDD Cup 2014: Predicting Excitement at DonorsChoose.org".
# Copy this file beside projects.csv, outcomes.csv and resources.csv, then: heta train graph.yaml --out run
#
# This is our reading of the data. The Heta paper does not publish its Donor graph, so this is not that graph.
# It has been run on small tables with these columns, not on the contest's files.
#
# donations.csv and the other columns of outcomes.csv are left out: is_exciting is worked out from them.
# About 94% of the labelled projects are not exciting, so judge a run by its ROC-AUC, not by its accuracy.
nodes:
  project:
    file: projects.csv
    id: projectid
    features:
      - school_latitude
      - school_longitude
      - school_state
      - school_metro
      - school_charter
      - school_magnet
      - school_year_round
      - school_nlns
      - school_kipp
      - school_charter_ready_promise
      - teacher_prefix
      - teacher_teach_for_america
      - teacher_ny_teaching_fellow
      - primary_focus_subject
      - secondary_focus_subject
      - resource_type
      - poverty_level
      - grade_level: category
      - fulfillment_labor_materials
      - total_price_excluding_optional_support
      - students_reached
      - eligible_double_your_impact_match
      - eligible_almost_home_match
      - date_posted
    # Projects from 2014 on have no outcome. They are unlabelled, and get a prediction all the same.
    label: {file: outcomes.csv, column: is_exciting}
edges:
  - file: projects.csv
    relation: proposed
    src: {type: teacher, column: teacher_acctid}
    dst: {type: project, column: projectid}
  - file: projects.csv
    relation: hosts
    src: {type: school, column: schoolid}
    dst: {type: project, column: projectid}
  - file: projects.csv
    relation: includes
    src: {type: district, column: school_district}
    dst: {type: school, column: schoolid}
  - file: resources.csv
    relation: supplies
    src: {type: vendor, column: vendorid}
    dst: {type: project, column: projectid}
    unknown_ids: drop
