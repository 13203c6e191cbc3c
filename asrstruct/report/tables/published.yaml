# Word error rates in percent from the 2015 report, which docs/methods.md cites. They are not ours.
# A row's `system` is our name for it. With `only_with`, ours is shown only under those settings.

recipes:  # by the module of the corpus
  aurora2: {tables: [5]}
  aurora4: {tables: [4, 6]}
  noisy_librispeech:
    tables: [4, 6]
    note: The report's figures are on AURORA 4 and ours are not, so compare the gains alone.
  hub4:
    tables: [1, 2, 3]
    note: The report's test sets are not ours, so compare the systems' order and gains alone.

tables:
  1:
    title: tandem-SAT systems by their training data
    labels: [training data, hours]
    columns: [dev03, eval03, Elect, Gdev, Geval]
    rows:
      - {labels: [h4e96, 74], system: tandem_sat, rates: [13.4, 11.8, 30.6, 57.4, 60.7], only_with: {corpus.years: ["[1996]"], corpus.train_hours: ["null"]}}
      - {labels: [bne, 144], system: tandem_sat, rates: [12.1, "-", 29.4, 54.5, 57.7], only_with: {corpus.years: ["null", "[1996, 1997]"], corpus.train_hours: ["null"]}}
      - {labels: [bne+tdt4, 375], system: "", rates: [11.0, "-", 28.8, 52.9, 56.4]}
  2:
    title: tandem and hybrid systems on broadcast news
    note: The report trained these on 144 hours, which is both years of shows.
    labels: [system]
    columns: [dev03, eval03, Elect, Gdev, Geval]
    rows:
      - {labels: [P1 - PLP-SI], system: triphone, rates: [15.0, "-", 35.9, 65.6, 67.6]}
      - {labels: [T1 - Tandem-SI], system: tandem, rates: [12.6, 11.7, 30.6, 56.4, 59.3]}
      - {labels: [T2 - Tandem-SAT], system: tandem_sat, rates: [12.1, "-", 29.4, 54.5, 57.7]}
      - {labels: [H1 - Hybrid-SI], system: hybrid, rates: [10.8, 9.5, 29.0, 53.0, 57.2]}
      - {labels: [T1 ⊗ H1], system: tandem+hybrid+cnc, rates: [10.9, 9.7, 28.1, 52.4, 55.8]}
      - {labels: [T2 ⊗ H1], system: tandem_sat+hybrid+cnc, rates: [10.5, "-", 27.6, 51.7, 55.3]}
  3:
    title: phonetic and graphemic tandem-SAT systems
    note: The report trained these on 74 hours, as corpus.years=[1996] does.
    labels: [system]
    columns: [dev03, eval03, Elect, Gdev, Geval]
    rows:
      - {labels: [P1 - Phonetic], system: tandem_sat, rates: [13.4, 11.8, 30.6, 57.4, 60.7]}
      - {labels: [G1 - Graphemic], system: graphemic_sat, rates: [14.5, 12.6, 30.3, 56.7, 60.0]}
      - {labels: [P1 ⊗ G1], system: tandem_sat+graphemic_sat+cnc, rates: [13.0, 11.4, 29.9, 56.4, 59.8]}
  4:
    title: log-linear models on tandem and hybrid HMMs for AURORA 4
    note: The report tuned its scales on the test sets, and ours are tuned on development data.
    labels: [features, HMM criterion, log-linear criterion]
    columns: [A, B, C, D, average]
    rows:
      - {labels: [tandem, ML, "-"], system: tandem, rates: [6.78, 11.73, 15.39, 26.21, 17.85]}
      - {labels: [tandem, ML, CML], system: tandem+cml, rates: [6.87, 11.60, 15.02, 25.98, 17.67]}
      - {labels: [tandem, ML, large-margin], system: tandem+margin, rates: [6.67, 11.52, 14.85, 25.80, 17.53]}
      - {labels: [tandem, MPE, "-"], system: tandem_mpe, rates: [7.15, 11.06, 14.37, 24.54, 16.79]}
      - {labels: [tandem, MPE, CML], system: tandem_mpe+cml, rates: [6.95, 11.01, 14.31, 24.37, 16.68]}
      - {labels: [tandem, MPE, large-margin], system: tandem_mpe+margin, rates: [7.06, 10.93, 14.10, 24.26, 16.59]}
      - {labels: [hybrid, cross-entropy, "-"], system: hybrid, rates: [4.09, 8.17, 8.07, 19.41, 12.69]}
      - {labels: [hybrid, cross-entropy, CML], system: hybrid+cml, rates: [4.02, 8.16, 7.94, 18.64, 12.34]}
      - {labels: [hybrid, cross-entropy, large-margin], system: hybrid+margin, rates: [3.92, 8.06, 8.03, 18.57, 12.26]}
      - {labels: [hybrid, MPE, "-"], system: hybrid_mpe, rates: [3.96, 7.64, 7.79, 18.51, 12.05]}
      - {labels: [hybrid, MPE, CML], system: hybrid_mpe+cml, rates: [3.81, 7.61, 7.45, 18.25, 11.89]}
      - {labels: [hybrid, MPE, large-margin], system: hybrid_mpe+margin, rates: [3.68, 7.59, 7.44, 17.96, 11.74]}
  5:
    title: infinite mixtures of experts for AURORA 2
    labels: [experts, type, criterion]
    columns: [A, B, C, average]
    rows:
      - {labels: ["-", HMM, ML], system: vts, rates: [9.83, 9.11, 9.53, 9.48]}
      - {labels: [1, log-linear, CML], system: vts+cml, rates: [8.21, 7.74, 8.36, 8.05]}
      - {labels: [1, log-linear, large-margin], system: vts+margin, rates: [7.97, 7.54, 8.31, 7.86]}
      - {labels: [∞, log-linear, Bayesian], system: vts+infinite_bayesian, rates: [8.19, 7.71, 8.36, 8.03]}
      - {labels: [∞, log-linear, CML], system: vts+infinite_cml, rates: [8.22, 7.71, 8.35, 8.04]}
      - {labels: [∞, log-linear, large-margin], system: vts+infinite_margin, rates: [7.69, 7.39, 7.98, 7.63]}
  6:
    title: infinite mixtures of experts for AURORA 4
    labels: [experts, type, criterion]
    columns: [A, B, C, D, average]
    rows:
      - {labels: ["-", HMM, ML], system: vts, rates: [7.10, 15.30, 12.20, 23.10, 17.80]}
      - {labels: [1, log-linear, CML], system: vts+cml, rates: [7.16, 14.86, 11.39, 22.78, 17.46]}
      - {labels: [1, log-linear, large-margin], system: vts+margin, rates: [7.55, 14.22, 11.31, 21.89, 16.83]}
      - {labels: [∞, log-linear, Bayesian], system: vts+infinite_bayesian, rates: [7.20, 14.85, 11.42, 22.72, 17.43]}
      - {labels: [∞, log-linear, CML], system: vts+infinite_cml, rates: [7.16, 14.85, 11.40, 22.79, 17.46]}
      - {labels: [∞, log-linear, large-margin], system: vts+infinite_margin, rates: [7.55, 14.17, 11.39, 21.81, 16.77]}
