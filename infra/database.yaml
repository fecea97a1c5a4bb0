AWSTemplateFormatVersion: "2010-09-09"
Description: The database, the way to it and its logins. It makes a Postgres unless one is given.

# template.yaml describes these parameters.
Parameters:
  Service:
    Type: String
    # The stack's name is validated here, before any slow resource is created. The longest function
    # name, NAME-register, must fit into Lambda's 64 characters.
    AllowedPattern: .{1,55}
    ConstraintDescription: is the stack's name, which must have at most 55 characters
  Size:
    Type: String
    AllowedValues: [small, dev, prod]
  PostgresVersion:
    Type: String
  InstanceClass:
    Type: String
  MaxStorage:
    Type: String
  VpcId:
    Type: String
  SubnetIds:
    Type: CommaDelimitedList
  Snapshot:
    Type: String
  Billing:
    Type: String
  Usage:
    Type: String
  Api:
    Type: String
  SqlReader:
    Type: String
  ExistingHost:
    Type: String
  ExistingPort:
    Type: Number
  ExistingOwnerSecret:
    Type: String
  ExistingSecurityGroup:
    Type: String
  Logins:
    Type: String
  UserPrefix:
    Type: String
  UserSuffix:
    Type: String

Conditions:
  OwnDatabase: !Equals [!Ref ExistingHost, ""]
  Production: !Equals [!Ref Size, prod]
  Small: !Equals [!Ref Size, small]
  HasProxy: !And [!Condition OwnDatabase, !Not [!Condition Small]]
  GivenClass: !Not [!Equals [!Ref InstanceClass, ""]]
  GivenMaxStorage: !Not [!Equals [!Ref MaxStorage, ""]]
  Restored: !Not [!Equals [!Ref Snapshot, ""]]
  InVpc: !Or [!Condition OwnDatabase, !Not [!Equals [!Ref VpcId, ""]]]
  ExistingInVpc: !And [!Condition InVpc, !Not [!Condition OwnDatabase]]
  HasExistingGroup: !And [!Condition ExistingInVpc, !Not [!Equals [!Ref ExistingSecurityGroup, ""]]]
  OwnWithoutProxy: !And [!Condition OwnDatabase, !Condition Small]
  PerFunction: !Or [!Condition OwnDatabase, !Equals [!Ref Logins, per-function]]
  HasBilling: !Equals [!Ref Billing, "true"]
  HasBillingLogin: !And [!Condition HasBilling, !Condition PerFunction]
  HasUsage: !Equals [!Ref Usage, "true"]
  HasUsageLogin: !And [!Condition HasUsage, !Condition PerFunction]
  HasApi: !Equals [!Ref Api, "true"]
  HasApiLogin: !And [!Condition HasApi, !Condition PerFunction]
  HasSqlReader: !Equals [!Ref SqlReader, "true"]

Resources:
  Instance:
    Type: AWS::RDS::DBInstance
    Condition: OwnDatabase
    DeletionPolicy: Snapshot
    UpdateReplacePolicy: Snapshot
    Properties:
      Engine: postgres
      DBInstanceClass: !If [GivenClass, !Ref InstanceClass, !If [Production, db.t4g.small, db.t4g.micro]]
      MultiAZ: !If [Production, true, false]
      # A snapshot brings its own version, database, owner, size and encryption. RDS may have
      # upgraded its version past PostgresVersion, and would refuse a downgrade.
      EngineVersion: !If [Restored, !Ref AWS::NoValue, !Ref PostgresVersion]
      DBSnapshotIdentifier: !If [Restored, !Ref Snapshot, !Ref AWS::NoValue]
      DBName: !If [Restored, !Ref AWS::NoValue, entitlements]
      MasterUsername: !If [Restored, !Ref AWS::NoValue, entitlements_owner]
      AllocatedStorage: !If [Restored, !Ref AWS::NoValue, "20"]
      StorageEncrypted: !If [Restored, !Ref AWS::NoValue, true]
      ManageMasterUserPassword: true
      # AWS's Free plan allows 20 GB of gp2, and one day of backups.
      StorageType: !If [Small, gp2, gp3]
      MaxAllocatedStorage: !If [GivenMaxStorage, !Ref MaxStorage, !If [Small, !Ref AWS::NoValue, 200]]
      BackupRetentionPeriod: !If [Production, 14, !If [Small, 1, 3]]
      CopyTagsToSnapshot: true
      # DatabaseProtection in template.yaml sets DeletionProtection, as the last step of a deploy.
      AutoMinorVersionUpgrade: true
      PubliclyAccessible: false
      DBSubnetGroupName: !Ref Subnets
      DBParameterGroupName: !Ref Settings
      VPCSecurityGroups: [!Ref InstanceSecurityGroup]

  Subnets:
    Type: AWS::RDS::DBSubnetGroup
    Condition: OwnDatabase
    Properties:
      DBSubnetGroupDescription: !Ref Service
      SubnetIds: !Ref SubnetIds

  Settings:
    Type: AWS::RDS::DBParameterGroup
    Condition: OwnDatabase
    Properties:
      Description: !Ref Service
      Family: postgres16
      Parameters:
        rds.force_ssl: "1"

  # ---- The proxy lets many short-lived functions share a few connections.

  Proxy:
    Type: AWS::RDS::DBProxy
    Condition: HasProxy
    Properties:
      DBProxyName: !Ref Service
      EngineFamily: POSTGRESQL
      RequireTLS: true
      RoleArn: !GetAtt ProxyRole.Arn
      VpcSubnetIds: !Ref SubnetIds
      VpcSecurityGroupIds: [!Ref ProxySecurityGroup]
      Auth:
        - SecretArn: !GetAtt Instance.MasterUserSecret.SecretArn
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - SecretArn: !Ref WebhookLogin
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - SecretArn: !Ref ReadLogin
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - SecretArn: !Ref RegisterLogin
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - SecretArn: !Ref AdminLogin
          AuthScheme: SECRETS
          IAMAuth: DISABLED
          ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
        - !If
          - HasBillingLogin
          - SecretArn: !Ref BillingLogin
            AuthScheme: SECRETS
            IAMAuth: DISABLED
            ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
          - !Ref AWS::NoValue
        - !If
          - HasUsageLogin
          - SecretArn: !Ref UsageLogin
            AuthScheme: SECRETS
            IAMAuth: DISABLED
            ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
          - !Ref AWS::NoValue
        - !If
          - HasApiLogin
          - SecretArn: !Ref ApiLogin
            AuthScheme: SECRETS
            IAMAuth: DISABLED
            ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
          - !Ref AWS::NoValue
        - !If
          - HasSqlReader
          - SecretArn: !Ref SqlLogin
            AuthScheme: SECRETS
            IAMAuth: DISABLED
            ClientPasswordAuthType: POSTGRES_SCRAM_SHA_256
          - !Ref AWS::NoValue

  ProxyTarget:
    Type: AWS::RDS::DBProxyTargetGroup
    Condition: HasProxy
    Properties:
      DBProxyName: !Ref Proxy
      TargetGroupName: default
      DBInstanceIdentifiers: [!Ref Instance]
      ConnectionPoolConfigurationInfo:
        ConnectionBorrowTimeout: 5 # the default of 120 s outlasts every caller
        MaxConnectionsPercent: 90

  ProxyRole:
    Type: AWS::IAM::Role
    Condition: HasProxy
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: rds.amazonaws.com
            Action: sts:AssumeRole
      Policies:
        - PolicyName: read-logins
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource:
                  - !GetAtt Instance.MasterUserSecret.SecretArn
                  - !Ref WebhookLogin
                  - !Ref ReadLogin
                  - !Ref RegisterLogin
                  - !Ref AdminLogin
                  - !If [HasBillingLogin, !Ref BillingLogin, !Ref AWS::NoValue]
                  - !If [HasUsageLogin, !Ref UsageLogin, !Ref AWS::NoValue]
                  - !If [HasApiLogin, !Ref ApiLogin, !Ref AWS::NoValue]
                  - !If [HasSqlReader, !Ref SqlLogin, !Ref AWS::NoValue]

  # ---- The migrate function creates a database role for each of these.

  WebhookLogin:
    Type: AWS::SecretsManager::Secret
    Condition: PerFunction
    Properties:
      Description: !Sub ${Service} database login of the webhook function.
      GenerateSecretString:
        SecretStringTemplate: !Sub '{"username": "${UserPrefix}_webhook${UserSuffix}"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  ReadLogin:
    Type: AWS::SecretsManager::Secret
    Condition: PerFunction
    Properties:
      Description: !Sub ${Service} database login of the read function.
      GenerateSecretString:
        SecretStringTemplate: !Sub '{"username": "${UserPrefix}_read${UserSuffix}"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  RegisterLogin:
    Type: AWS::SecretsManager::Secret
    Condition: PerFunction
    Properties:
      Description: !Sub ${Service} database login of the register function.
      GenerateSecretString:
        SecretStringTemplate: !Sub '{"username": "${UserPrefix}_register${UserSuffix}"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  AdminLogin:
    Type: AWS::SecretsManager::Secret
    Condition: PerFunction
    Properties:
      Description: !Sub ${Service} database login of the admin function.
      GenerateSecretString:
        SecretStringTemplate: !Sub '{"username": "${UserPrefix}_admin${UserSuffix}"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  BillingLogin:
    Type: AWS::SecretsManager::Secret
    Condition: HasBillingLogin
    Properties:
      Description: !Sub ${Service} database login of the billing function.
      GenerateSecretString:
        SecretStringTemplate: !Sub '{"username": "${UserPrefix}_billing${UserSuffix}"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  UsageLogin:
    Type: AWS::SecretsManager::Secret
    Condition: HasUsageLogin
    Properties:
      Description: !Sub ${Service} database login of the usage function.
      GenerateSecretString:
        SecretStringTemplate: !Sub '{"username": "${UserPrefix}_usage${UserSuffix}"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  ApiLogin:
    Type: AWS::SecretsManager::Secret
    Condition: HasApiLogin
    Properties:
      Description: !Sub ${Service} database login of the api function.
      GenerateSecretString:
        SecretStringTemplate: !Sub '{"username": "${UserPrefix}_api${UserSuffix}"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  SqlLogin:
    Type: AWS::SecretsManager::Secret
    Condition: HasSqlReader
    Properties:
      Description: !Sub ${Service} read-only login for the public tables.
      GenerateSecretString:
        SecretStringTemplate: !Sub '{"username": "${UserPrefix}_sql${UserSuffix}"}'
        GenerateStringKey: password
        ExcludePunctuation: true

  # ---- Only the functions reach the database, through the proxy if there is one.

  ClientSecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Condition: InVpc
    Properties:
      GroupDescription: Functions
      VpcId: !Ref VpcId
      SecurityGroupEgress:
        - Description: Stripe and AWS
          IpProtocol: tcp
          FromPort: 443
          ToPort: 443
          CidrIp: 0.0.0.0/0

  ProxySecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Condition: OwnDatabase # without a proxy, the group exists but has no members
    Properties:
      GroupDescription: RDS Proxy
      VpcId: !Ref VpcId
      SecurityGroupIngress:
        - Description: Functions
          IpProtocol: tcp
          FromPort: 5432
          ToPort: 5432
          SourceSecurityGroupId: !Ref ClientSecurityGroup

  ClientsToProxy:
    Type: AWS::EC2::SecurityGroupEgress
    Condition: HasProxy
    Properties:
      Description: RDS Proxy
      GroupId: !Ref ClientSecurityGroup
      IpProtocol: tcp
      FromPort: 5432
      ToPort: 5432
      DestinationSecurityGroupId: !Ref ProxySecurityGroup

  InstanceSecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Condition: OwnDatabase
    Properties:
      GroupDescription: Postgres
      VpcId: !Ref VpcId
      # Both ingress rules always exist, and the functions' egress rule decides whether they connect
      # through the proxy or directly. When Size changes, the old egress rule is removed last, so
      # the old route works until the functions have switched.
      SecurityGroupIngress:
        - Description: RDS Proxy
          IpProtocol: tcp
          FromPort: 5432
          ToPort: 5432
          SourceSecurityGroupId: !Ref ProxySecurityGroup
        - Description: Functions
          IpProtocol: tcp
          FromPort: 5432
          ToPort: 5432
          SourceSecurityGroupId: !Ref ClientSecurityGroup

  ClientsToInstance:
    Type: AWS::EC2::SecurityGroupEgress
    Condition: OwnWithoutProxy
    Properties:
      Description: Postgres
      GroupId: !Ref ClientSecurityGroup
      IpProtocol: tcp
      FromPort: 5432
      ToPort: 5432
      DestinationSecurityGroupId: !Ref InstanceSecurityGroup

  ClientsToExisting:
    Type: AWS::EC2::SecurityGroupEgress
    Condition: ExistingInVpc
    Properties:
      Description: Postgres
      GroupId: !Ref ClientSecurityGroup
      IpProtocol: tcp
      FromPort: !Ref ExistingPort
      ToPort: !Ref ExistingPort
      DestinationSecurityGroupId: !If [HasExistingGroup, !Ref ExistingSecurityGroup, !Ref AWS::NoValue]
      CidrIp: !If [HasExistingGroup, !Ref AWS::NoValue, 0.0.0.0/0]

  ExistingFromClients:
    Type: AWS::EC2::SecurityGroupIngress
    Condition: HasExistingGroup
    Properties:
      Description: !Sub The functions of ${Service}
      GroupId: !Ref ExistingSecurityGroup
      IpProtocol: tcp
      FromPort: !Ref ExistingPort
      ToPort: !Ref ExistingPort
      SourceSecurityGroupId: !Ref ClientSecurityGroup

Outputs:
  InstanceId:
    Value: !If [OwnDatabase, !Ref Instance, none]
  Host:
    Value: !If
      - OwnDatabase
      - !If [HasProxy, !GetAtt Proxy.Endpoint, !GetAtt Instance.Endpoint.Address]
      - !Ref ExistingHost
  SubnetIds:
    Condition: InVpc
    Value: !Join [",", !Ref SubnetIds]
  ClientSecurityGroup:
    Condition: InVpc
    Value: !Ref ClientSecurityGroup
  OwnerLogin:
    Value: !If [OwnDatabase, !GetAtt Instance.MasterUserSecret.SecretArn, !Ref ExistingOwnerSecret]
  WebhookLogin:
    Value: !If [PerFunction, !Ref WebhookLogin, !Ref ExistingOwnerSecret]
  ReadLogin:
    Value: !If [PerFunction, !Ref ReadLogin, !Ref ExistingOwnerSecret]
  RegisterLogin:
    Value: !If [PerFunction, !Ref RegisterLogin, !Ref ExistingOwnerSecret]
  AdminLogin:
    Value: !If [PerFunction, !Ref AdminLogin, !Ref ExistingOwnerSecret]
  BillingLogin:
    Condition: HasBilling
    Value: !If [HasBillingLogin, !Ref BillingLogin, !Ref ExistingOwnerSecret]
  UsageLogin:
    Condition: HasUsage
    Value: !If [HasUsageLogin, !Ref UsageLogin, !Ref ExistingOwnerSecret]
  ApiLogin:
    Condition: HasApi
    Value: !If [HasApiLogin, !Ref ApiLogin, !Ref ExistingOwnerSecret]
  SqlLogin:
    Condition: HasSqlReader
    Value: !Ref SqlLogin
