# A Ray cluster on AWS: a head that holds the store's credentials, and spot workers, with CPUs or a GPU, that scale
# from zero. docs/cluster.md goes from here to a table. Launch it from the root of the checkout.
cluster_name: mppilab
max_workers: 8
# At first one node a request, every 5 s. If EC2 fills a larger request in part, Ray waits minutes for the rest.
upscaling_speed: 1.0
idle_timeout_minutes: 5
auth_mode: token  # the launcher copies yours to every node

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # it writes the store, and computes nothing
    node_config:
      # Ray's launcher gives the head alone an instance profile, which has EC2 and S3 rights. To narrow
      # them to one bucket, name a profile of your own here: IamInstanceProfile: {Name: ...}.
      InstanceType: m6i.xlarge
      # `ray up` looks this up with your own credentials. An id, ami-..., serves as well.
      ImageId: resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 150, VolumeType: gp3}}
  cpu:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 16}
    node_config:  # no instance profile: workers never touch the store
      InstanceType: c6a.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      ImageId: ami-of-the-head  # filled in on the head, which launches these and has no right to SSM
      BlockDeviceMappings: *disk
  gpu:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 0, GPU: 1}  # if it offered its CPUs, a study for CPUs could rent it
    node_config:
      InstanceType: g6.xlarge
      InstanceMarketOptions: {MarketType: spot}
      ImageId: ami-of-the-head
      BlockDeviceMappings: *disk

file_mounts:
  ~/mppilab: .
rsync_exclude: ["**/.git", "**/.venv*", "**/results", "**/__pycache__"]
rsync_filter: [.gitignore]

# Ray needs the same Python on every node, to the patch.
setup_commands:
  - python3 -m pip install --user --break-system-packages uv==0.13.15
  - test -d ~/venv || ~/.local/bin/uv venv --python 3.11.13 ~/venv
  - cd ~/mppilab && ~/.local/bin/uv pip install --python ~/venv -c requirements.lock '.[mujoco]'
  # Your own packages go here, so that the head has them too: it checks a study's imports before it rents a node.
  # - ~/.local/bin/uv pip install --python ~/venv -c ~/mppilab/requirements.lock gymnasium casadi
  - grep -q venv/bin/activate ~/.bashrc || echo 'source ~/venv/bin/activate' >> ~/.bashrc
head_setup_commands:
  - &fill_in_image ~/venv/bin/python -P -m mppilab.workers.cluster.head_image ~/ray_bootstrap_config.yaml
# CUDA goes where there is a card of NVIDIA's. A list under the node type would replace all the set-up above.
worker_setup_commands:
  - >-
    if grep -q 0x10de /sys/bus/pci/devices/*/vendor; then
    cd ~/mppilab && ~/.local/bin/uv pip install --python ~/venv -c requirements.lock '.[cuda]'; fi

# The dashboard listens on the head's loopback only. `ray dashboard cluster.yaml` opens a tunnel to it.
head_start_ray_commands:
  - *fill_in_image  # again, since `ray up --restart-only` skips the set-up
  - ~/venv/bin/ray stop
  - >-
    source ~/venv/bin/activate && ulimit -n 65536 && ray start --head --port=6379
    --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ~/venv/bin/ray stop
  - source ~/venv/bin/activate && ulimit -n 65536 && ray start --address=$RAY_HEAD_IP:6379
