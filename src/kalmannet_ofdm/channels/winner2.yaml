# Table values of IST-4-027756 WINNER II D1.1.2 V1.2, "WINNER II Channel Models", Part I
# (P. Kyösti, J. Meinilä and others, 2008). Spreads are log10 of seconds or of degrees.

ray_offsets_deg: [0.0447, -0.0447, 0.1413, -0.1413, 0.2492, -0.2492, 0.3715, -0.3715, 0.5129, -0.5129, 0.6797, -0.6797, 0.8844, -0.8844, 1.1481, -1.1481, 1.5195, -1.5195, 2.1551, -2.1551]
ray_delay_ns: [0, 0, 0, 0, 0, 0, 0, 0, 5, 5, 5, 5, 10, 10, 10, 10, 5, 5, 0, 0]  # within the two clusters that are split
angle_scaling: {4: 0.779, 5: 0.86, 8: 1.018, 10: 1.09, 11: 1.123, 12: 1.146, 14: 1.19, 15: 1.211, 16: 1.226, 20: 1.289}  # by cluster count
los_delay_scaling: [0.7705, -0.0433, 0.0002, 0.000017]  # rising powers of K in dB
los_angle_scaling: [1.1035, -0.028, -0.002, 0.0001]

generic:  # Table 4-5
  A1_LOS:
    ds_mu: -7.42
    ds_sigma: 0.27
    asd_mu: 1.64
    asd_sigma: 0.31
    asa_mu: 1.65
    asa_sigma: 0.26
    k_mu_db: 7
    k_sigma_db: 6
    delay_scaling: 3
    n_clusters: 12
    cluster_asd_deg: 5
    cluster_asa_deg: 5
    cluster_shadowing_db: 6
    correlation: {asd_ds: 0.7, asa_ds: 0.8, asd_asa: 0.6, asd_k: -0.6, asa_k: -0.6, ds_k: -0.6}
  A1_NLOS:
    ds_mu: -7.6
    ds_sigma: 0.19
    asd_mu: 1.73
    asd_sigma: 0.23
    asa_mu: 1.69
    asa_sigma: 0.14
    delay_scaling: 2.4
    n_clusters: 16
    cluster_asd_deg: 5
    cluster_asa_deg: 5
    cluster_shadowing_db: 3
    correlation: {asd_ds: -0.1, asa_ds: 0.3, asd_asa: -0.3}
  A2_NLOS:
    ds_mu: -7.39
    ds_sigma: 0.36
    asd_mu: 1.76
    asd_sigma: 0.16
    asa_mu: 1.25
    asa_sigma: 0.42
    delay_scaling: 2.2
    n_clusters: 12
    cluster_asd_deg: 8
    cluster_asa_deg: 5
    cluster_shadowing_db: 4
    correlation: {asd_ds: 0.4, asa_ds: 0.4}
  B1_LOS:
    ds_mu: -7.44
    ds_sigma: 0.25
    asd_mu: 0.4
    asd_sigma: 0.37
    asa_mu: 1.4
    asa_sigma: 0.2
    k_mu_db: 9
    k_sigma_db: 6
    delay_scaling: 3.2
    n_clusters: 8
    cluster_asd_deg: 3
    cluster_asa_deg: 18
    cluster_shadowing_db: 3
    correlation: {asd_ds: 0.5, asa_ds: 0.8, asd_asa: 0.4, asd_k: -0.3, asa_k: -0.3, ds_k: -0.7}
  B1_NLOS:
    ds_mu: -7.12
    ds_sigma: 0.12
    asd_mu: 1.19
    asd_sigma: 0.21
    asa_mu: 1.55
    asa_sigma: 0.2
    max_delay_ns: 800
    n_clusters: 16
    cluster_asd_deg: 10
    cluster_asa_deg: 22
    cluster_shadowing_db: 3
    correlation: {asd_ds: 0.2, asa_ds: 0.4, asd_asa: 0.1}
  B3_LOS:
    ds_mu: -7.53
    ds_sigma: 0.12
    asd_mu: 1.22
    asd_sigma: 0.18
    asa_mu: 1.58
    asa_sigma: 0.23
    k_mu_db: 2
    k_sigma_db: 3
    delay_scaling: 1.9
    n_clusters: 10
    cluster_asd_deg: 5
    cluster_asa_deg: 5
    cluster_shadowing_db: 3
    correlation: {asd_ds: -0.3, asa_ds: -0.4, asd_asa: 0.3, asd_k: 0.2, asa_k: -0.1, ds_k: -0.3}
  B3_NLOS:
    ds_mu: -7.41
    ds_sigma: 0.13
    asd_mu: 1.05
    asd_sigma: 0.22
    asa_mu: 1.7
    asa_sigma: 0.1
    delay_scaling: 1.6
    n_clusters: 15
    cluster_asd_deg: 6
    cluster_asa_deg: 13
    cluster_shadowing_db: 3
    correlation: {asd_ds: -0.1, asd_asa: -0.3}
  C1_LOS:
    ds_mu: -7.23
    ds_sigma: 0.49
    asd_mu: 0.78
    asd_sigma: 0.12
    asa_mu: 1.48
    asa_sigma: 0.2
    k_mu_db: 9
    k_sigma_db: 7
    delay_scaling: 2.4
    n_clusters: 15
    cluster_asd_deg: 5
    cluster_asa_deg: 5
    cluster_shadowing_db: 3
    correlation: {asd_ds: 0.2, asa_ds: 0.8, asd_asa: 0.1, asd_k: 0.2, asa_k: -0.2, ds_k: -0.2}
  C1_NLOS:
    ds_mu: -7.12
    ds_sigma: 0.33
    asd_mu: 0.9
    asd_sigma: 0.36
    asa_mu: 1.65
    asa_sigma: 0.3
    delay_scaling: 1.5
    n_clusters: 14
    cluster_asd_deg: 2
    cluster_asa_deg: 10
    cluster_shadowing_db: 3
    correlation: {asd_ds: 0.3, asa_ds: 0.7, asd_asa: 0.3}
  C2_LOS:
    ds_mu: -7.39
    ds_sigma: 0.63
    asd_mu: 1
    asd_sigma: 0.25
    asa_mu: 1.7
    asa_sigma: 0.19
    k_mu_db: 7
    k_sigma_db: 3
    delay_scaling: 2.5
    n_clusters: 8
    cluster_asd_deg: 6
    cluster_asa_deg: 12
    cluster_shadowing_db: 3
    correlation: {asd_ds: 0.4, asa_ds: 0.8, asd_asa: 0.3, asd_k: 0.1, asa_k: -0.2, ds_k: -0.4}
  C2_NLOS:
    ds_mu: -6.63
    ds_sigma: 0.32
    asd_mu: 0.93
    asd_sigma: 0.22
    asa_mu: 1.72
    asa_sigma: 0.14
    delay_scaling: 2.3
    n_clusters: 20
    cluster_asd_deg: 2
    cluster_asa_deg: 15
    cluster_shadowing_db: 3
    correlation: {asd_ds: 0.4, asa_ds: 0.6, asd_asa: 0.4}
  D1_LOS:
    ds_mu: -7.8
    ds_sigma: 0.57
    asd_mu: 0.78
    asd_sigma: 0.21
    asa_mu: 1.2
    asa_sigma: 0.18
    k_mu_db: 7
    k_sigma_db: 6
    delay_scaling: 3.8
    n_clusters: 11
    cluster_asd_deg: 2
    cluster_asa_deg: 3
    cluster_shadowing_db: 3
    correlation: {asd_ds: -0.1, asa_ds: 0.2, asd_asa: -0.3, asa_k: 0.1}
  D1_NLOS:
    ds_mu: -7.6
    ds_sigma: 0.48
    asd_mu: 0.96
    asd_sigma: 0.45
    asa_mu: 1.52
    asa_sigma: 0.27
    delay_scaling: 1.7
    n_clusters: 10
    cluster_asd_deg: 2
    cluster_asa_deg: 3
    cluster_shadowing_db: 3
    correlation: {asd_ds: -0.4, asa_ds: 0.1, asd_asa: -0.2}
  D2a_LOS:
    ds_mu: -7.4
    ds_sigma: 0.2
    asd_mu: 0.7
    asd_sigma: 0.31
    asa_mu: 1.5
    asa_sigma: 0.2
    k_mu_db: 7
    k_sigma_db: 6
    delay_scaling: 3.8
    n_clusters: 8
    cluster_asd_deg: 2
    cluster_asa_deg: 3
    cluster_shadowing_db: 3
    correlation: {asd_ds: -0.1, asa_ds: 0.2, asd_asa: -0.3, asa_k: 0.1}

delay_lines:  # Tables 6-1 to 6-17; ray_power_db is that of each of a cluster's 20 rays
  A1_LOS:
    delay_ns: [0, 10, 25, 50, 65, 75, 75, 115, 115, 145, 195, 350]
    ray_power_db: [-22.9, -28.8, -26.5, -25.1, -32.2, -36.5, -31.3, -36.4, -42.2, -27.2, -34.6, -36.4]
    aod_deg: [0, -107, -100, 131, 118, 131, 116, 131, 146, 102, -126, 131]
    aoa_deg: [0, -110, 102, -134, 121, -134, -118, -134, 149, 105, 129, -134]
    cluster_asd_deg: 5
    cluster_asa_deg: 5
    dominant_ray_power_db: -0.23
    split: [0, 3]
  A1_NLOS:
    delay_ns: [0, 5, 5, 5, 15, 15, 15, 20, 20, 35, 80, 85, 110, 115, 150, 175]
    ray_power_db: [-15.2, -19.7, -15.1, -18.8, -16.3, -17.7, -17.1, -21.2, -13.0, -14.6, -23.0, -25.1, -25.4, -24.8, -33.4, -29.6]
    aod_deg: [45, 77, 43, 72, 54, -65, -60, 85, 0, -104, 95, -104, -105, 103, -135, -122]
    aoa_deg: [41, -70, 39, 66, -49, 59, -55, -78, 0, 95, 86, 95, -96, -94, 123, -111]
    cluster_asd_deg: 5
    cluster_asa_deg: 5
    split: [8, 9]
  A2_NLOS:
    delay_ns: [0, 0, 5, 10, 35, 35, 65, 120, 125, 195, 250, 305]
    ray_power_db: [-13.0, -21.7, -16.7, -24.9, -29.2, -19.9, -13.4, -23.3, -33.7, -29.1, -34.0, -35.9]
    aod_deg: [0, 102, -66, -119, 139, 91, 157, -111, 157, 138, 158, 165]
    aoa_deg: [0, 32, -21, 37, -43, 28, -49, -34, -49, 43, 49, 51]
    cluster_asd_deg: 8
    cluster_asa_deg: 5
    split: [0, 6]
  B1_LOS:
    delay_ns: [0, 30, 55, 60, 105, 115, 250, 460]
    ray_power_db: [-24.7, -20.5, -27.8, -23.6, -26.9, -30.8, -32.6, -44.4]
    aod_deg: [0, 5, 8, 8, 7, 8, -9, 11]
    aoa_deg: [0, 45, 63, -69, 61, -69, -73, 92]
    cluster_asd_deg: 3
    cluster_asa_deg: 18
    dominant_ray_power_db: -0.31
    split: [1, 3]
  B1_NLOS:
    delay_ns: [0, 90, 100, 115, 230, 240, 245, 285, 390, 430, 460, 505, 515, 595, 600, 615]
    ray_power_db: [-14.0, -13.0, -13.9, -21.1, -21.6, -24.7, -25.0, -25.9, -32.6, -36.9, -35.1, -38.6, -36.4, -45.2, -44.7, -42.9]
    aod_deg: [8, 0, -24, -24, -24, 29, 29, 30, -37, 41, -39, -42, -40, 47, 47, 46]
    aoa_deg: [-20, 0, 57, -55, 57, 67, -68, 70, -86, -95, -92, -99, 94, 111, 110, -107]
    cluster_asd_deg: 10
    cluster_asa_deg: 22
    split: [1, 2]
  B2_NLOS:
    delay_ns: [0, 35, 135, 190, 350, 425, 430, 450, 470, 570, 605, 625, 625, 630, 1600, 2800]
    ray_power_db: [-13.0, -18.4, -15.0, -21.2, -34.8, -38.5, -41.7, -33.8, -43.7, -47.9, -47.5, -44.5, -48.3, -50.5, -18.7, -20.7]
    aod_deg: [0, 20, 40, 25, 40, -44, -46, 39, -48, -51, -51, -48, -51, 53, -110, 75]
    aoa_deg: [0, -46, -92, 57, -92, -100, -106, 90, -110, -117, -116, -111, -118, 121, 15, -25]
    cluster_asd_deg: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 3, 3]
    cluster_asa_deg: [22, 22, 22, 22, 22, 22, 22, 22, 22, 22, 22, 22, 22, 22, 3, 3]
    split: [0, 2]
  B3_LOS:
    delay_ns: [0, 0, 15, 25, 40, 40, 90, 130, 185, 280]
    ray_power_db: [-24.5, -19.6, -27.6, -25.8, -26.8, -24.1, -25.6, -28.2, -36.4, -40.7]
    aod_deg: [0, -23, -34, -32, 33, -35, 32, -35, -43, 47]
    aoa_deg: [0, -53, -79, -74, 76, 80, -73, 80, -100, -108]
    cluster_asd_deg: 5
    cluster_asa_deg: 5
    dominant_ray_power_db: -0.32
    split: [1, 5]
  B3_NLOS:
    delay_ns: [0, 5, 5, 10, 20, 20, 30, 60, 60, 65, 75, 110, 190, 290, 405]
    ray_power_db: [-19.6, -13.0, -24.0, -14.3, -20.1, -15.7, -17.3, -27.1, -19.2, -22.1, -18.5, -24.1, -24.8, -30.1, -37.9]
    aod_deg: [-16, 0, -21, -10, 17, -10, -13, -24, -16, 19, -15, -21, 22, -26, -32]
    aoa_deg: [-73, 0, -94, -46, 75, -46, -59, 107, 71, 86, 67, 95, 98, 117, 142]
    cluster_asd_deg: 6
    cluster_asa_deg: 13
    split: [1, 3]
  C1_LOS:
    delay_ns: [0, 85, 135, 135, 170, 190, 275, 290, 290, 410, 445, 500, 620, 655, 960]
    ray_power_db: [-33.1, -34.7, -39.3, -38.1, -38.4, -35.0, -42.2, -34.3, -36.2, -45.2, -39.5, -45.1, -41.5, -43.5, -45.6]
    aod_deg: [0, -29, -32, -31, 31, 29, -33, 35, -30, 35, -32, 35, 33, 34, 35]
    aoa_deg: [0, -144, -159, 155, 156, -146, 168, -176, 149, -176, -159, -176, -165, -171, 177]
    cluster_asd_deg: 5
    cluster_asa_deg: 5
    dominant_ray_power_db: -0.02
    split: [0, 7]
  C1_NLOS:
    delay_ns: [0, 25, 35, 35, 45, 65, 65, 75, 145, 160, 195, 200, 205, 770]
    ray_power_db: [-13.0, -20.5, -23.5, -16.2, -16.1, -27.0, -19.4, -16.1, -17.6, -21.0, -20.2, -16.1, -22.5, -35.4]
    aod_deg: [0, 13, -15, -8, 12, -17, 12, -8, -10, -13, 12, 8, 14, 22]
    aoa_deg: [0, -71, -84, 46, -66, -97, -66, -46, -56, 73, 70, -46, -80, 123]
    cluster_asd_deg: 2
    cluster_asa_deg: 10
    split: [0, 4]
  C2_LOS:
    delay_ns: [0, 0, 30, 85, 145, 150, 160, 220]
    ray_power_db: [-30.6, -26.2, -28.3, -29.7, -28.2, -31.2, -28.3, -36.1]
    aod_deg: [0, -24, 26, -27, 26, 28, 26, -32]
    aoa_deg: [0, -120, 129, -135, -129, 141, -129, -158]
    cluster_asd_deg: 6
    cluster_asa_deg: 12
    dominant_ray_power_db: -0.08
    split: [1, 4]
  C2_NLOS:
    delay_ns: [0, 60, 75, 145, 150, 190, 220, 335, 370, 430, 510, 685, 725, 735, 800, 960, 1020, 1100, 1210, 1845]
    ray_power_db: [-19.5, -16.4, -15.0, -13.0, -14.9, -16.4, -13.4, -17.7, -20.8, -20.8, -22.3, -25.0, -21.5, -26.2, -24.2, -33.8, -27.5, -24.7, -30.2, -29.7]
    aod_deg: [11, -8, -6, 0, 6, 8, -12, -9, -12, -12, 13, 15, -12, -15, -14, 19, -16, 15, 18, 17]
    aoa_deg: [61, 44, -34, 0, 33, -44, -67, 52, -67, -67, -73, -83, -70, 87, 80, 109, 91, -82, 99, 98]
    cluster_asd_deg: 2
    cluster_asa_deg: 15
    split: [3, 6]
  C3_NLOS:
    delay_ns: [0, 5, 35, 60, 160, 180, 240, 275, 330, 335, 350, 520, 555, 555, 990, 1160, 1390, 1825, 4800, 7100]
    ray_power_db: [-16.5, -22.0, -17.6, -22.2, -13.0, -14.7, -15.7, -20.0, -18.9, -19.7, -14.3, -18.3, -17.9, -22.4, -25.3, -25.2, -33.8, -38.4, -22.7, -26.0]
    aod_deg: [-9, 14, -10, -14, 0, -6, 7, -12, 11, -12, -10, -10, -10, 14, 16, 16, 21, -23, -135, 80]
    aoa_deg: [-52, -83, -60, -85, 0, -36, 46, 74, 68, -72, -62, -64, -62, 85, -98, -97, 127, 140, 25, 40]
    cluster_asd_deg: 2
    cluster_asa_deg: [15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 2, 2]
    split: [4, 10]
  C4_NLOS:
    delay_ns: [0, 15, 95, 145, 195, 215, 250, 445, 525, 815, 1055, 2310]
    ray_power_db: [-13.0, -19.9, -16.6, -29.3, -21.5, -28.9, -19.9, -27.1, -13.8, -26.6, -30.8, -45.2]
    aod_deg: [0, 28, -20, 43, -31, 43, 28, -40, 45, -39, 45, -61]
    aoa_deg: [0, -91, 65, -139, 101, -138, -91, 130, -146, 128, -146, 196]
    cluster_asd_deg: 5
    cluster_asa_deg: 8
    split: [0, 8]
  D1_LOS:
    delay_ns: [0, 20, 20, 25, 45, 65, 65, 90, 125, 180, 190]
    ray_power_db: [-22.8, -28.5, -29.2, -25.3, -33.5, -31.9, -34.2, -36.6, -39.1, -42.4, -41.3]
    aod_deg: [0, 17, 17, 18, -19, 18, -19, -20, -22, 23, -22]
    aoa_deg: [0, 44, -45, -48, 50, -48, 51, -54, 57, -60, 59]
    cluster_asd_deg: 2
    cluster_asa_deg: 3
    dominant_ray_power_db: -0.23
    split: [0, 3]
  D1_NLOS:
    delay_ns: [0, 0, 5, 10, 20, 25, 55, 100, 170, 420]
    ray_power_db: [-13.0, -14.8, -16.3, -14.8, -18.3, -20.1, -22.0, -17.2, -25.4, -39.5]
    aod_deg: [0, -8, -10, 15, 13, 15, -17, -12, 20, 29]
    aoa_deg: [0, 28, 38, -55, 48, -55, 62, 42, -73, 107]
    cluster_asd_deg: 2
    cluster_asa_deg: 3
    split: [0, 3]
  D2a_LOS:
    delay_ns: [0, 45, 60, 85, 100, 115, 130, 210]
    ray_power_db: [-28.8, -27.8, -30.2, -29.5, -28.1, -28.7, -30.8, -30.3]
    aod_deg: [0, 12.7, -13.6, 13.4, -13.9, -13, -13.9, 13.7]
    aoa_deg: [0, -80, 86, 84.4, 87.5, -82.2, 87.5, 86.2]
    cluster_asd_deg: 2
    cluster_asa_deg: 3
    dominant_ray_power_db: -0.12
    split: [1, 4]
