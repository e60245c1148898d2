apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: covey-coordinator
spec:
  replicas: 3
  template:
    spec:
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: coordinator
      containers:
        - name: coordinator
          env:
            - name: COVEY_ETCD
              value: http://etcd:2379
