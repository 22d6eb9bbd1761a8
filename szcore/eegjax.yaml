# This is the entry for the folder algorithms/ of esl-epfl/szcore.
# Before you submit it, push the image, and give its full public name and the authors' names here.
title: "eegjax pretrained-v3: rhythms of each channel, judged in their context"
short_title: eegjax-v3
image: eegjax/eegjax:0.3.0
version: 0.3.0
license: MIT
authors:
  - affiliation: The eegjax developers
abstract: >-
  The detector derives bipolar pairs and resamples them to 64 Hz. A first network describes the rhythms in 8 s of each
  pair, and reads the pairs as a set. A second network judges each second by the minute before and after it, and by what
  neighbouring electrodes show. Both were trained on 52 hours of excerpts and clips, with synthetic artefacts.
datasets:
  - CHB-MIT Scalp EEG Database (excerpts)
  - Siena Scalp EEG Database (clips)
  - MDD Patients and Healthy Controls EEG Data (Mumtaz 2016)
  - EEG data for ADHD / Control children (Nasrabadi et al. 2020)
  - St. Vincent's University Hospital / University College Dublin Sleep Apnea Database (excerpts)
  - Sleep-EDF Expanded (excerpts)
