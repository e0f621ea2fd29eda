"""The kinds of mission that teams fly, each as short as still shows what makes it hard."""

import cmath
import math

from msgspec.structs import replace

from gkcm.tools.simulation.mission import Beacon, Mission, Ranging, Spell, Vehicle, Water, Waypoint
from gkcm.tools.simulation.routes import expanding_square, lanes, sawtooth, star, through

GYRO_AND_DVL = Vehicle(
    speed_mps=1.2,
    turn_radius_m=8,
    scale_error=0.008,
    gyro_deg_per_h=50,
    yaw_walk_rad=3e-4,
    position_walk_m=0.01,
)
COMPASS_AND_DVL = Vehicle(
    speed_mps=1.6,
    turn_radius_m=15,
    scale_error=0.006,
    misalignment_deg=1,
    hard_iron=0.035,
    soft_iron=0.015,
    position_walk_m=0.012,
)
COMPASS_ONLY = replace(COMPASS_AND_DVL, dvl_range_m=None, scale_error=0.06, position_walk_m=0.04)
INERTIAL = Vehicle(
    speed_mps=1.8,
    turn_radius_m=25,
    pose_interval_s=2,
    dvl_range_m=200,
    scale_error=0.0015,
    misalignment_deg=0.08,
    gyro_deg_per_h=0.03,
    position_walk_m=0.006,
)

MISSIONS = {
    # The gyro drifts, and when a hull hides a beacon, the quay's echo is a steady beacon of its own.
    "harbour": Mission(
        route=(*through(7, 35, 35 + 40j), *lanes(6, 110, 42j, 7)[2:], Waypoint(70 + 290j, 7)),
        vehicle=GYRO_AND_DVL,
        water=Water(depth_m=16, current_mps=0.04, surface_sound_mps=1497, wall_x=-60),
        beacons={"2": Beacon(-25 - 45j, 12), "3": Beacon(205 + 20j, 13), "4": Beacon(170 + 270j, 4)},
        ranging=Ranging(
            cycle_s=6, sigma_m=0.5, shadowed=0.4, shadow_cycles=2, shadow_deg=35, lost=0.04, false_alarms=0.18
        ),
    ),
    # The compass deviates, the turnaround times are not the nominal ones, and the DVL twice loses the bottom.
    "compass-lbl": Mission(
        route=expanding_square(11, 70 + 70j, 48),
        vehicle=replace(COMPASS_AND_DVL, pose_interval_s=0.5),
        water=Water(depth_m=65, current_mps=0.15, surface_sound_mps=1489),
        beacons={
            "A": Beacon(-520 - 380j, 61),
            "B": Beacon(560 - 450j, 60),
            "C": Beacon(480 + 590j, 62),
            "D": Beacon(-450 + 500j, 58),
        },
        ranging=Ranging(cycle_s=12, sigma_m=0.2, turnaround_error_m=2.5),
        dropouts=(Spell(700, 45), Spell(1500, 100)),
    ),
    # Ridges hide a beacon for minutes, at the same places on each pass, and its surface echo carries on.
    "long-shadows": Mission(
        route=star(7, 3, 260, 170),
        vehicle=INERTIAL,
        water=Water(
            depth_m=210,
            surface_sound_mps=1506,
            thermocline_mps=20,
            ridges=((-330 + 85j, -300 + 200j), (235 - 315j, 180 - 415j)),
        ),
        beacons={"A": Beacon(-560 + 60j, 200), "B": Beacon(420 - 480j, 204), "C": Beacon(300 + 520j, 198)},
        ranging=Ranging(cycle_s=8, sigma_m=0.25, shadowed=0.12, shadow_cycles=15),
    ),
    # The speed comes from the propeller, and the current is unseen.
    "no-dvl": Mission(
        route=expanding_square(12, 85j, 18),
        vehicle=replace(COMPASS_ONLY, speed_mps=1.4),
        water=Water(depth_m=45, current_mps=0.3, surface_sound_mps=1512),
        beacons={
            "A": Beacon(-600 - 350j, 6),
            "B": Beacon(150 - 700j, 40),
            "C": Beacon(700 + 200j, 6),
            "D": Beacon(-200 + 680j, 40),
        },
        ranging=Ranging(cycle_s=12, sigma_m=0.4, one_way=True, shadowed=0.15, harmless_m=8),
    ),
    # The current is half the vehicle's speed and changes with depth, and the ranges are sparse.
    "glider": Mission(
        route=sawtooth(8, 150, *(380 * cmath.rect(1, 1.1 * (k // 2) + 0.5 * (k % 2)) for k in range(12))),
        vehicle=replace(COMPASS_ONLY, speed_mps=0.32, climb_mps=0.13, pose_interval_s=8),
        water=Water(depth_m=600, current_mps=0.16, surface_sound_mps=1493, thermocline_mps=12),
        beacons={
            "A": Beacon(-2600 - 900j, 450),
            "B": Beacon(2700 - 400j, 520),
            "C": Beacon(300 + 3400j, 380),
        },
        ranging=Ranging(cycle_s=48, sigma_m=1.5, one_way=True, harmless_m=30),
    ),
    # Every range grows or shrinks by 0.4 m a minute.
    "drifting-clock": Mission(
        route=lanes(12, 210 + 280j, -48 + 36j, 55),
        vehicle=COMPASS_AND_DVL,
        water=Water(depth_m=95, surface_sound_mps=1494),
        beacons={"A": Beacon(450 - 200j, 12), "B": Beacon(-850 + 100j, 15), "C": Beacon(100 + 950j, 88)},
        ranging=Ranging(cycle_s=15, sigma_m=0.35, one_way=True, clock_drift=4.5e-6),
    ),
    # The beacons swing round their anchors as the current turns.
    "moored-buoys": Mission(
        route=star(9, 4, 270, 35),
        vehicle=COMPASS_AND_DVL,
        water=Water(depth_m=55, current_mps=0.25, surface_sound_mps=1508),
        beacons={
            "A": Beacon(-480 - 300j, 6, watch_circle_m=15),
            "B": Beacon(520 - 350j, 6, watch_circle_m=25),
            "C": Beacon(430 + 460j, 10, watch_circle_m=18),
            "D": Beacon(-380 + 420j, 10, watch_circle_m=12),
        },
        ranging=Ranging(cycle_s=14, sigma_m=0.3, harmless_m=6),
    ),
    # The vehicle spirals down for 40 minutes before its DVL finds the bottom.
    "deep-descent": Mission(
        route=(Waypoint(0j, 3), *lanes(6, 700j, 140, 2130)),
        vehicle=replace(INERTIAL, speed_mps=1.3, turn_radius_m=40, climb_mps=0.8),
        water=Water(depth_m=2200, current_mps=0.15, surface_sound_mps=1518, thermocline_mps=38),
        beacons={
            "A": Beacon(-1100 - 700j, 2050),
            "B": Beacon(1600 - 900j, 2080),
            "C": Beacon(1800 + 1400j, 2020),
            "D": Beacon(-800 + 1700j, 2060),
        },
        ranging=Ranging(cycle_s=24, sigma_m=0.8, turnaround_error_m=1.2),
    ),
    # The only source moves, and its reports of its place have a satellite receiver's errors.
    "ship-overhead": Mission(
        route=expanding_square(13, 130, 1040),
        vehicle=INERTIAL,
        water=Water(depth_m=1100, surface_sound_mps=1510, thermocline_mps=30),
        beacons={"ship": Beacon(-100 + 150j, 7, patrol=450 + 300j)},
        ranging=Ranging(cycle_s=12, sigma_m=0.6, shadowed=0.15),
    ),
    # No second beacon checks the first.
    "one-beacon": Mission(
        route=expanding_square(15, 90 - 50j, 100),
        vehicle=COMPASS_AND_DVL,
        water=Water(depth_m=140, surface_sound_mps=1487),
        beacons={"A": Beacon(-350 + 620j, 130)},
        ranging=Ranging(cycle_s=15, sigma_m=0.4, shadowed=0.15),
    ),
    # The beacons hang from the ice kilometres away, and a third of their pings are lost.
    "under-ice": Mission(
        route=through(120, 700, 1100 + 900j, 3800 + 1500j, 3300 + 3600j, 300 + 3000j, -900 + 1200j, 0j),
        vehicle=replace(INERTIAL, pose_interval_s=5, dvl_range_m=800),  # as if it tracked the ice
        water=Water(depth_m=750, surface_sound_mps=1442),
        beacons={"A": Beacon(-3200 - 2500j, 60), "B": Beacon(7000 - 500j, 90), "C": Beacon(500 + 7500j, 75)},
        ranging=Ranging(cycle_s=30, sigma_m=2.5, one_way=True, shadowed=0.3, lost=0.33),
    ),
    # The vehicle is a ship, and its ranges to a transponder on the abyssal plain are all nearly vertical.
    "ship-survey": Mission(
        route=through(5, 600j, *(cmath.rect(1700, math.tau * k / 10) for k in range(11)), -1700 - 500j),
        vehicle=Vehicle(speed_mps=3.5, turn_radius_m=150, pose_interval_s=5, satellite_sigma_m=1),
        water=Water(depth_m=4600, current_mps=0.3, surface_sound_mps=1535, thermocline_mps=62),
        beacons={"A": Beacon(240 - 310j, 4598)},
        ranging=Ranging(cycle_s=20, sigma_m=2, turnaround_error_m=4, shadowed=0.08, false_alarms=0.2),
    ),
}
