<!-- A planar hopper: a trunk over a hip, a sprung leg that telescopes, and a foot on an ankle. -->
<mujoco model="hopper">
  <compiler angle="radian"/>
  <option timestep="0.01" integrator="implicitfast"/>
  <visual><headlight ambient="0.45 0.45 0.45" diffuse="0.35 0.35 0.35"/></visual>

  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.62 0.76 0.92" rgb2="0.97 0.97 1" width="32" height="192"/>
    <texture name="tiles" type="2d" builtin="checker" rgb1="0.8 0.8 0.77" rgb2="0.62 0.64 0.63" width="64" height="64"/>
    <material name="tiles" texture="tiles" texrepeat="2 2" texuniform="true"/>
  </asset>

  <default>
    <joint axis="0 1 0"/>
    <geom type="capsule" conaffinity="0" friction="1" rgba="0.2 0.42 0.7 1"/>
    <motor ctrlrange="-1 1"/>
  </default>

  <worldbody>
    <geom name="floor" type="plane" size="0 0 1" conaffinity="1" priority="1" material="tiles" rgba="1 1 1 1"/>
    <body name="trunk">
      <light mode="trackcom" pos="0.6 -1.5 4" dir="-0.15 0.4 -1" diffuse="0.5 0.5 0.5"/>
      <camera name="side" mode="trackcom" pos="0 -2.4 0.35" xyaxes="1 0 0 0 0.14 1"/>
      <joint name="forward" type="slide" axis="1 0 0"/>
      <joint name="height" type="slide" axis="0 0 1"/>
      <joint name="pitch"/>
      <geom name="trunk" fromto="-0.2 0 0.05 0.2 0 0.05" size="0.08" mass="6"/>
      <site name="top" pos="0 0 0.13" size="0.015"/>
      <body name="thigh">
        <joint name="hip" range="-0.9 0.9" damping="1" armature="0.02"/>
        <geom name="thigh" fromto="0 0 0 0 0 -0.3" size="0.04" mass="1" rgba="0.85 0.5 0.15 1"/>
        <body name="shin" pos="0 0 -0.3">
          <joint name="leg" type="slide" axis="0 0 -1" range="-0.2 0.08" stiffness="1200" damping="15" armature="0.3"/>
          <geom name="shin" fromto="0 0 0 0 0 -0.3" size="0.022" mass="0.4" rgba="0.3 0.3 0.32 1"/>
          <body name="foot" pos="0 0 -0.3">
            <joint name="ankle" range="-0.8 0.8" stiffness="4" damping="0.5" armature="0.02"/>
            <geom name="foot" fromto="-0.07 0 0 0.09 0 0" size="0.03" mass="0.3" rgba="0.85 0.5 0.15 1"/>
            <site name="sole" type="box" pos="0.01 0 0" size="0.13 0.04 0.06" group="4"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>

  <actuator>
    <motor name="hip" joint="hip" gear="25"/>
    <motor name="leg" joint="leg" gear="150"/>
    <motor name="ankle" joint="ankle" gear="8"/>
  </actuator>

  <sensor><touch name="ground" site="sole"/></sensor>

  <keyframe><key name="home" qpos="0 0.68 0 0 0 0"/></keyframe>
</mujoco>
