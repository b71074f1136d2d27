# The publishers' archives, and the plots of each survey. docs/datasets.md introduces them.
archives:
  annotations.zip: # NeonTreeEvaluation
    url: https://zenodo.org/records/5914554/files/annotations.zip?download=1
    checksum: sha256:2b765abc14c3492479ba929933a86aa2b5c0a8ce6142dc5d458be606eb3c20ff
  evaluation.zip: # 3.9 GB
    url: https://zenodo.org/records/5914554/files/evaluation.zip?download=1
    checksum: md5:f0c444fc59cf0115ce8c981a576fab77
  training.zip: # 4.5 GB
    url: https://zenodo.org/records/5914554/files/training.zip?download=1
    checksum: sha256:0cdba2c3794f74a9e7bb4d3eaa9247d010944d0cb76ca4f0b2a0cad0abeffa8b
  IDTREES_competition_train_v2.zip:
    url: https://zenodo.org/records/3934932/files/IDTREES_competition_train_v2.zip?download=1
    checksum: md5:5ddfa76240b4bb6b4a7861d1d31c299c
  urban-tree-detection-data.zip:
    url: https://github.com/jonathanventura/urban-tree-detection-data/archive/a4066de5d603dfe2e77c39de1cbe8794fb30e0dd.zip
    checksum: null # the commit pins its content; GitHub may compress it anew

# `trees` is the count in the copy that the manual's figures come from. Folds take every third plot, in this order.
surveys:
  teak:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery, lidar]
    trees: 424
    plots:
      [TEAK_043_2018, TEAK_045_2018, TEAK_047_2018, TEAK_050_2018, TEAK_052_2018, TEAK_054_2018, TEAK_057_2018,
       TEAK_059_2018, TEAK_061_2018]
  teak-rgb:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery]
    trees: 681
    plots:
      [2018_TEAK_3_314000_4099000_image_334, 2018_TEAK_3_314000_4108000_image_86, 2018_TEAK_3_315000_4096000_image_163,
       2018_TEAK_3_315000_4101000_image_600, 2018_TEAK_3_315000_4103000_image_87, 2018_TEAK_3_315000_4107000_image_237,
       2018_TEAK_3_316000_4091000_image_446, 2018_TEAK_3_316000_4092000_image_620, 2018_TEAK_3_316000_4093000_image_59,
       2018_TEAK_3_316000_4095000_image_397, 2018_TEAK_3_316000_4097000_image_35, 2018_TEAK_3_316000_4097000_image_493,
       2018_TEAK_3_317000_4105000_image_542, 2018_TEAK_3_318000_4102000_image_483, 2018_TEAK_3_318000_4103000_image_261,
       2018_TEAK_3_318000_4106000_image_165, 2018_TEAK_3_318000_4107000_image_416, 2018_TEAK_3_318000_4107000_image_718,
       2018_TEAK_3_319000_4095000_image_175, 2018_TEAK_3_319000_4102000_image_281, 2018_TEAK_3_320000_4093000_image_222,
       2018_TEAK_3_320000_4094000_image_587, 2018_TEAK_3_321000_4101000_image_689, 2018_TEAK_3_322000_4096000_image_368,
       2018_TEAK_3_322000_4097000_image_216, 2018_TEAK_3_322000_4102000_image_495, 2018_TEAK_3_322000_4103000_image_50,
       2018_TEAK_3_322000_4107000_image_518, 2018_TEAK_3_323000_4093000_image_159, 2018_TEAK_3_323000_4098000_image_691,
       2018_TEAK_3_323000_4101000_image_415, 2018_TEAK_3_324000_4095000_image_275]
  sjer:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery]
    trees: 117
    plots:
      [SJER_002_2018, SJER_004_2018, SJER_009_2018, SJER_012_2018, SJER_016_2018, SJER_022_2018, SJER_026_2018,
       SJER_046_2018, SJER_049_2018, SJER_051_2018, SJER_053_2018, SJER_055_2018, SJER_057_2018, SJER_059_2018,
       SJER_062_2018, SJER_064_2018]
  sjer-rgb:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery]
    trees: 168
    plots:
      [2018_SJER_3_252000_4104000_image_628, 2018_SJER_3_252000_4106000_image_234, 2018_SJER_3_252000_4106000_image_326,
       2018_SJER_3_252000_4106000_image_66, 2018_SJER_3_252000_4107000_image_372, 2018_SJER_3_252000_4107000_image_477,
       2018_SJER_3_252000_4108000_image_517, 2018_SJER_3_252000_4112000_image_451, 2018_SJER_3_252000_4113000_image_323,
       2018_SJER_3_253000_4104000_image_637, 2018_SJER_3_253000_4105000_image_303, 2018_SJER_3_253000_4105000_image_72,
       2018_SJER_3_253000_4107000_image_532, 2018_SJER_3_253000_4107000_image_637, 2018_SJER_3_253000_4109000_image_573,
       2018_SJER_3_253000_4112000_image_581, 2018_SJER_3_254000_4104000_image_163, 2018_SJER_3_254000_4105000_image_703,
       2018_SJER_3_254000_4107000_image_670, 2018_SJER_3_254000_4108000_image_188, 2018_SJER_3_254000_4109000_image_337,
       2018_SJER_3_254000_4112000_image_145, 2018_SJER_3_255000_4105000_image_142, 2018_SJER_3_255000_4107000_image_298,
       2018_SJER_3_255000_4107000_image_369, 2018_SJER_3_255000_4108000_image_224, 2018_SJER_3_255000_4108000_image_256,
       2018_SJER_3_255000_4108000_image_267, 2018_SJER_3_255000_4108000_image_93]
  osbs-2019:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery, chm]
    trees: 250
    plots: [OSBS_003_2019, OSBS_008_2019, OSBS_011_2019, OSBS_015_2019, OSBS_022_2019, OSBS_037_2019, OSBS_051_2019]
  abby:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery]
    trees: 160
    plots: [ABBY_063_2019, ABBY_076_2019]
  bart:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery]
    trees: 93
    plots: [BART_036_2019, BART_050_2019]
  blan:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery]
    trees: 34
    plots: [BLAN_005_2019]
  jerc:
    publisher: neon
    archives: [annotations.zip, evaluation.zip]
    layers: [imagery]
    trees: 26
    plots: [JERC_055_2018, JERC_056_2018, JERC_058_2018]
  yell:
    publisher: neon
    archives: [annotations.zip, training.zip]
    layers: [imagery]
    trees: 853
    made_up_crs: EPSG:32612 # the published images have no position
    plots: [2019_YELL_2_528000_4978000_image_crop2, 2019_YELL_2_541000_4977000_image_crop]
  osbs:
    publisher: idtrees
    archives: [IDTREES_competition_train_v2.zip]
    layers: [imagery, lidar, spectral]
    trees: 238
    plots:
      [OSBS_10, OSBS_12, OSBS_14, OSBS_16, OSBS_18, OSBS_2, OSBS_20, OSBS_22, OSBS_24, OSBS_26, OSBS_28, OSBS_30,
       OSBS_32, OSBS_34, OSBS_36, OSBS_38, OSBS_4, OSBS_6, OSBS_8]
  mlbs:
    publisher: idtrees
    archives: [IDTREES_competition_train_v2.zip]
    layers: [imagery, lidar, spectral]
    trees: 363
    plots:
      [MLBS_10, MLBS_12, MLBS_14, MLBS_16, MLBS_18, MLBS_2, MLBS_20, MLBS_22, MLBS_24, MLBS_26, MLBS_28, MLBS_30,
       MLBS_32, MLBS_34, MLBS_36, MLBS_38, MLBS_4, MLBS_40, MLBS_42, MLBS_44, MLBS_46, MLBS_6, MLBS_8]
  socal-train:
    publisher: ventura
    archives: [urban-tree-detection-data.zip]
    layers: [imagery]
    trees: 19809
    plots_file: train_socal.txt
  socal-val:
    publisher: ventura
    archives: [urban-tree-detection-data.zip]
    layers: [imagery]
    trees: 2070
    plots:
      [santa_monica_2020_14, palm_springs_2020_43, santa_monica_2020_71, palm_springs_2020_76, riverside_2020_0,
       santa_monica_2020_63, long_beach_2020_61, palm_springs_2020_61, palm_springs_2020_57, claremont_2020_54,
       palm_springs_2020_97, claremont_2020_75, long_beach_2020_31, riverside_2020_61, long_beach_2020_90,
       claremont_2020_13, riverside_2020_81, claremont_2020_55, palm_springs_2020_94, claremont_2020_87,
       claremont_2020_82, palm_springs_2020_66, claremont_2020_72, long_beach_2020_70, claremont_2020_71,
       long_beach_2020_41, long_beach_2020_44, long_beach_2020_6, riverside_2020_37, claremont_2020_9,
       palm_springs_2020_23, santa_monica_2020_25, riverside_2020_28, long_beach_2020_4, palm_springs_2020_2,
       claremont_2020_7, claremont_2020_56, santa_monica_2020_34, claremont_2020_5, palm_springs_2020_41,
       long_beach_2020_37, riverside_2020_6, claremont_2020_49]
