"""What the parts of a compiled MuJoCo model are for: its robot, its servos and its contacts."""
