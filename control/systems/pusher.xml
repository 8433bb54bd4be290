<!-- A smooth ball that slides over a table under velocity servos, and a free box for it to push onto the green mark. -->
<mujoco model="pusher">
  <option timestep="0.01" integrator="implicitfast"/>
  <visual><headlight ambient="0.45 0.45 0.45" diffuse="0.35 0.35 0.35"/></visual>

  <asset>
    <texture type="skybox" builtin="flat" rgb1="0.93 0.94 0.96" rgb2="0.93 0.94 0.96" width="8" height="48"/>
    <texture name="tiles" type="2d" builtin="checker" rgb1="0.8 0.8 0.77" rgb2="0.72 0.73 0.71" width="64" height="64"/>
    <material name="tiles" texture="tiles" texrepeat="10 10" texuniform="true"/>
  </asset>

  <worldbody>
    <light pos="0.3 -0.4 1.5" dir="-0.2 0.3 -1" diffuse="0.4 0.4 0.4"/>
    <camera name="above" pos="0 -0.62 0.68" xyaxes="1 0 0 0 0.76 0.65"/>
    <geom name="table" type="plane" size="0.6 0.45 1" friction="0.3" priority="1" contype="1" conaffinity="0" material="tiles"/>
    <site name="goal" type="cylinder" pos="0.25 0.12 0" size="0.07 0.001" rgba="0.2 0.65 0.35 1"/>
    <body name="box">
      <freejoint name="box"/>
      <geom name="box" type="box" size="0.05 0.05 0.03" mass="0.3" contype="0" conaffinity="3" rgba="0.85 0.5 0.15 1"/>
    </body>
    <body name="finger" pos="0 0 0.03">
      <joint name="finger x" type="slide" axis="1 0 0"/>
      <joint name="finger y" type="slide" axis="0 1 0"/>
      <geom name="finger" size="0.025" mass="0.5" condim="1" priority="1" solref="0.04 1" contype="2" conaffinity="0" rgba="0.2 0.42 0.7 1"/>
    </body>
  </worldbody>

  <actuator>
    <velocity name="x speed [m/s]" joint="finger x" kv="20" ctrlrange="-0.5 0.5"/>
    <velocity name="y speed [m/s]" joint="finger y" kv="20" ctrlrange="-0.5 0.5"/>
  </actuator>

  <keyframe><key name="home" qpos="-0.1 -0.05 0.03 1 0 0 0 -0.1 0.12"/></keyframe>
</mujoco>
