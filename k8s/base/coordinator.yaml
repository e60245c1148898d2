apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: covey-coordinator
spec:
  # More than one needs etcd, as in the ha overlay.
  replicas: 1
  serviceName: covey-gossip
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels:
        app.kubernetes.io/component: coordinator
    spec:
      automountServiceAccountToken: false
      # A service named covey would otherwise set COVEY_* variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: coordinator
      containers:
        - name: coordinator
          image: covey
          # Three quarters of the container's memory limit.
          args: [coordinator, --config=/etc/covey/covey.yaml, --coordinator-memory=1536MiB]
          env:
            - name: COVEY_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: COVEY_ADVERTISE
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - {name: admin, containerPort: 9080}
            - {name: gossip, containerPort: 7946}
            - {name: gossip-udp, containerPort: 7946, protocol: UDP}
            - {name: grpc, containerPort: 7947}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/covey, readOnly: true}
            - {name: secret, mountPath: /run/covey, readOnly: true}
            - {name: data, mountPath: /var/lib/covey}
      volumes:
        - name: config
          configMap:
            name: covey
        - name: secret
          secret:
            secretName: covey
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi
