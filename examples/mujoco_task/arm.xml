<mujoco model="arm">
  <option timestep="0.01" integrator="implicitfast"/>
  <default>
    <joint axis="0 1 0" damping="0.5"/>
    <geom type="capsule" size="0.025" contype="0" rgba="0.2 0.4 0.7 1"/>
    <motor ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <light pos="0 -2 2" dir="0 1 -1"/>
    <camera name="front" pos="0 -1.8 0.8" xyaxes="1 0 0 0 0 1"/>
    <geom type="plane" size="2 2 1" rgba="0.8 0.8 0.8 1"/>
    <body name="upper_arm" pos="0 0 0.9">
      <joint name="shoulder" range="-150 150"/>
      <geom fromto="0 0 0 0 0 -0.3" mass="0.5"/>
      <body name="forearm" pos="0 0 -0.3">
        <joint name="elbow" range="-150 150"/>
        <geom fromto="0 0 0 0 0 -0.3" mass="0.3"/>
        <site name="hand" pos="0 0 -0.3" size="0.035" rgba="0.9 0.5 0.1 1"/>
      </body>
    </body>
    <body name="mark" mocap="true">
      <geom type="sphere" size="0.05" conaffinity="0" rgba="0.2 0.8 0.3 0.5"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="shoulder" joint="shoulder" gear="4"/>
    <motor name="elbow" joint="elbow" gear="2"/>
  </actuator>
</mujoco>
